import { confirmersOf } from '../../policy/decide/voting.js';
import type { Service } from '../../policy/actions/services.js';
import type { Db } from '../db.js';
import { newId } from '../keyring.js';
import type { Session } from '../sessions/sessions.js';
import type { Tx } from '../store.js';

/** A user, as one application knows them. */
export type Owner = Pick<Session, 'issuerId' | 'principal'>;

export interface Account {
  id: string;
  service: string;
  binding: string;
  /** The application's first key. Empty for a shared account, as `principalId` is. */
  issuerId: string;
  principalId: string;
  confirmers: string[];
  /** Absent unless it is connected. */
  sealed?: string;
  /** Goes up whenever its tokens change. */
  revision: number;
  connectedAt?: Date;
}

/** Announced when a shared account is connected or disconnected. Every change is also announced under the account's id. */
export const SHARED_ACCOUNTS_TOPIC = 'shared-accounts';

const COLUMNS = 'id, service, binding, issuer_id, principal_id, confirmers, sealed, revision, connected_at';

/** A key that replaces another keeps its users' accounts. */
const FIRST_KEY = 'coalesce((select line from keys where id = $3), $3)';

export const isShared = ({ issuerId }: Account): boolean => issuerId === '';

function keyOf({ name, binding, oauth }: Service, owner: Owner | undefined): string[] {
  const personal = owner && oauth.per === 'principal';
  return [name, binding, personal ? owner.issuerId : '', personal ? owner.principal.id : ''];
}

/** The account with which `owner` uses a service. With no owner, the shared one. */
export async function findAccount(db: Db, service: Service, owner?: Owner): Promise<Account | undefined> {
  const text = `select ${COLUMNS} from accounts where (service, binding, issuer_id, principal_id) = ($1, $2, ${FIRST_KEY}, $4)`;
  return (await db.query<Account>(text, keyOf(service, owner)))[0];
}

export async function getAccount(db: Db, id: string): Promise<Account | undefined> {
  return (await db.query<Account>(`select ${COLUMNS} from accounts where id = $1`, [id]))[0];
}

/** Like `findAccount`, but makes the row if need be, and holds it until the transaction ends. A known email is kept. */
export async function lockAccount(db: Db, service: Service, owner?: Owner): Promise<Account> {
  const confirmers = owner && service.oauth.per === 'principal' ? confirmersOf(owner.principal) : [];
  const [account] = await db.query<Account>(
    `insert into accounts (service, binding, issuer_id, principal_id, id, confirmers) values ($1, $2, ${FIRST_KEY}, $4, $5, $6)
     on conflict (service, binding, issuer_id, principal_id) do update
       set confirmers = case when cardinality($6::text[]) > 1 then $6 else accounts.confirmers end returning ${COLUMNS}`,
    [...keyOf(service, owner), newId('acct'), confirmers],
  );
  return account as Account;
}

export interface AccountFilter {
  id?: string;
  issuers?: string[];
  principalId?: string;
  confirmer?: string[];
}

export function listAccounts(db: Db, filter: AccountFilter, limit: number, after = ''): Promise<Account[]> {
  return db.query(
    `select ${COLUMNS} from accounts
     where id > $1 and ($3::text is null or id = $3) and ($4::text[] is null or issuer_id = any($4))
       and ($5::text is null or principal_id = $5) and ($6::text[] is null or confirmers && $6)
     order by id limit $2`,
    [after, limit, filter.id, filter.issuers, filter.principalId, filter.confirmer],
  );
}

/** The names of the keys of the account's application, newest first. */
export async function issuerNames(db: Db, { issuerId }: Account): Promise<string[]> {
  const keys = await db.query<{ name: string }>(
    'select name from keys where $1 in (id, line) order by id desc',
    [issuerId],
  );
  return keys.length > 0 ? keys.map(({ name }) => name) : [issuerId];
}

function record(
  tx: Tx,
  account: Account,
  event: `account_${'connected' | 'disconnected'}`,
  actor: string,
): void {
  const { id, service, principalId } = account;
  tx.audit({ event, actor, principalId: principalId || undefined, data: { account: id, service } });
  tx.announce(id);
  if (isShared(account)) tx.announce(SHARED_ACCOUNTS_TOPIC);
}

export async function connectAccount(tx: Tx, account: Account, sealed: string, actor: string): Promise<void> {
  await tx.query(
    'update accounts set sealed = $2, revision = revision + 1, refreshing_until = null, connected_at = now() where id = $1',
    [account.id, sealed],
  );
  record(tx, account, 'account_connected', actor);
}

/** Forgets an account's tokens, and returns them. With `ifUnchanged`, only if they are still those in `account`. */
export async function disconnectAccount(
  tx: Tx,
  account: Account,
  actor: string,
  { ifUnchanged = false } = {},
): Promise<string | undefined> {
  const [row] = await tx.query<Pick<Account, 'sealed' | 'revision'>>(
    'select sealed, revision from accounts where id = $1 for update',
    [account.id],
  );
  if (!row?.sealed || (ifUnchanged && row.revision !== account.revision)) return undefined;
  await tx.query(
    'update accounts set sealed = null, revision = revision + 1, refreshing_until = null, connected_at = null where id = $1',
    [account.id],
  );
  record(tx, account, 'account_disconnected', actor);
  return row.sealed;
}

/** Of all who have read the same tokens, one at a time may refresh them: a second use of a rotating token revokes the grant. */
export async function claimRefresh(db: Db, { id, revision }: Account, ms: number): Promise<boolean> {
  const claimed = await db.query(
    `update accounts set refreshing_until = now() + $3 * interval '1 millisecond'
     where id = $1 and revision = $2 and (refreshing_until is null or refreshing_until < now()) returning id`,
    [id, revision, ms],
  );
  return claimed.length > 0;
}

/** Keeps the new tokens. False if the account was disconnected or connected anew meanwhile. Safe to repeat. */
export async function finishRefresh(db: Db, { id, revision }: Account, sealed: string): Promise<boolean> {
  const kept = await db.query(
    `update accounts set sealed = $3, revision = $2 + 1, refreshing_until = null
     where id = $1 and (revision = $2 or sealed = $3) returning id`,
    [id, revision, sealed],
  );
  return kept.length > 0;
}

export async function releaseRefresh(db: Db, { id, revision }: Account): Promise<void> {
  await db.query('update accounts set refreshing_until = null where id = $1 and revision = $2', [
    id,
    revision,
  ]);
}
