import type { RememberTerms } from '../../policy/call/call.js';
import type { Db } from '../db.js';
import { newId } from '../keyring.js';
import { aboutRole } from '../sessions/roles.js';
import type { Tx } from '../store.js';

/** An approval that also covers later calls like the one it was given for. */
export interface Remembered {
  id: string;
  callId: string;
  rootId: string;
  principalId: string;
  tool: string;
  /** A hash of the tool's fingerprint and its targets. */
  definition: string;
  terms: RememberTerms;
  voters: string[];
  remaining: number;
  expiresAt: Date;
}

/** Who asks to list or revoke. They hold an approval if any of these says so. */
export interface Holder {
  operator?: boolean;
  keyIds?: string[];
  /** Narrows `operator` and `keyIds`, by the role that the approved call was made in. */
  roles?: string[];
  approver?: string;
  /** The names under which they may have confirmed as a principal. */
  confirmer?: string[];
}

const COLUMNS = 'id, call_id, root_id, principal_id, tool, definition, terms, voters, remaining, expires_at';

const IN_FORCE = `revoked_at is null and expires_at > clock_timestamp() and not exists (
  select from unnest(key_ids) voter (id) where not exists (
    select from keys k where k.id = voter.id and k.revoked_at is null and coalesce(k.expires_at > clock_timestamp(), true)))`;

const THEIRS = `(($1 or key_ids && $2) and ${aboutRole('remembered.call_id', 'remembered.root_id', '$3')}
  or $4 = any(approvers) or confirmers && $5)`;

function valuesOf({ operator = false, keyIds, roles, approver, confirmer }: Holder): unknown[] {
  return [operator, keyIds, roles, approver, confirmer];
}

export async function addRemembered(
  tx: Tx,
  given: Omit<Remembered, 'id' | 'remaining'> & Record<'approvers' | 'confirmers' | 'keyIds', string[]>,
): Promise<string> {
  const id = newId('rem');
  const { terms, voters, expiresAt, approvers, confirmers, keyIds } = given;
  const scope = [given.callId, given.rootId, given.principalId, given.tool, given.definition];
  await tx.send(
    `insert into remembered (${COLUMNS}, approvers, confirmers, key_ids)
     values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)`,
    [id, ...scope, JSON.stringify(terms), voters, terms.max, expiresAt, approvers, confirmers, keyIds],
  );
  return id;
}

/**
 * Those in force for one definition of a tool, oldest first, locked until the transaction ends. So two calls cannot
 * share a last use, and a revocation waits for the call that is using it, or that call for the revocation.
 */
export function lockRemembered(
  tx: Tx,
  { rootId, tool }: Pick<Remembered, 'rootId' | 'tool'>,
  definitions: string[],
): Promise<Remembered[]> {
  return tx.query(
    `select ${COLUMNS} from remembered where root_id = $1 and tool = $2 and definition = any($3) and ${IN_FORCE}
     order by id for update`,
    [rootId, tool, definitions],
  );
}

export async function useRemembered(tx: Tx, id: string): Promise<void> {
  await tx.send('update remembered set remaining = remaining - 1 where id = $1', [id]);
}

/** Those that can still cover a call, oldest first. */
export function listRemembered(db: Db, holder: Holder, limit: number, after = ''): Promise<Remembered[]> {
  return db.query(
    `select ${COLUMNS} from remembered where ${THEIRS} and ${IN_FORCE} and expires_at > now() and remaining > 0 and id > $7
     order by id limit $6`,
    [...valuesOf(holder), limit, after],
  );
}

export async function revokeRemembered(tx: Tx, holder: Holder, id: string): Promise<Remembered | undefined> {
  const [revoked] = await tx.query<Remembered>(
    `update remembered set revoked_at = coalesce(revoked_at, now()) where id = $6 and ${THEIRS} returning ${COLUMNS}`,
    [...valuesOf(holder), id],
  );
  return revoked;
}

/** Ends those in force that any of these people voted for. A name matches in any letter case, as a sign-in's does. */
export function revokeRememberedBy(tx: Tx, names: string[]): Promise<Remembered[]> {
  return tx.query(
    `update remembered set revoked_at = now() where ${IN_FORCE} and exists (
       select from unnest(approvers || confirmers) voter, unnest($1::text[]) person where lower(voter) = lower(person))
     returning ${COLUMNS}`,
    [names],
  );
}

export function recordRevoked(tx: Tx, revoked: Remembered, actor: string): void {
  const { id, callId, rootId: sessionId, principalId, tool } = revoked;
  tx.audit({ callId, sessionId, principalId, tool, event: 'remembered_revoked', actor, data: { id } });
  tx.announce('inbox');
}

/** For a call that is put to people again: what they said of its earlier version counts for no other call either. */
export async function revokeRememberedFrom(tx: Tx, callId: string): Promise<void> {
  await tx.send('update remembered set revoked_at = now() where call_id = $1 and revoked_at is null', [
    callId,
  ]);
}
