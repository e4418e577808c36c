import pg from 'pg';
import { lastRows } from '../../postgres/pool.js';
import { Refusal } from './faults.js';

const CREATE =
  'create table if not exists toolgate_effects (key text primary key, result text, created_at timestamptz not null default now())';

const ACCESS = `select current_user as name, id is not null as found,
    has_any_column_privilege(id, 'select') and has_any_column_privilege(id, 'insert')
      and has_any_column_privilege(id, 'update') as granted,
    row_security_active(id) and not exists(select from pg_policy, unnest(polroles) as grantee
      where polrelid = id and case grantee when 0 then true else pg_has_role(grantee, 'usage') end) as "shutOut",
    has_schema_privilege(current_schema(), 'create') as creates,
    coalesce((select relnamespace::regnamespace::text from pg_class where oid = id), quote_ident(current_schema()))
      || '.toolgate_effects' as path
  from (select to_regclass('toolgate_effects')::oid as id) as effects`;

interface Access {
  name: string;
  found: boolean;
  granted: boolean | null;
  /** Row-level security is on, and has no policy for this user. */
  shutOut: boolean | null;
  creates: boolean | null;
  path: string;
}

/** SQL that acts as `role` for the rest of the transaction or, with none, as the connection's own user. */
export function actAs(role?: string): string {
  return `set local role ${role ? pg.escapeIdentifier(role) : 'to default'}`;
}

export interface EffectsTable {
  /** Who keeps the keys: the tool's role where that was granted the table, and otherwise the connection's own user. */
  keeper?: string;
  missing: boolean;
  /** Its name with its schema, which still holds after a query has changed `search_path`. */
  path: string;
}

/** Changes nothing. Starts as `role`, and ends as the keeper. Throws, saying what to do, if no key could be kept. */
export async function findEffectsTable(client: pg.ClientBase, role?: string): Promise<EffectsTable> {
  const [asRole] = await lastRows<Access>(client, ACCESS);
  if (asRole?.granted && !asRole.shutOut) return { keeper: role, missing: false, path: asRole.path };
  const [own] = role ? await lastRows<Access>(client, `${actAs()}; ${ACCESS}`) : [asRole];
  if (own?.granted && !own.shutOut) return { missing: false, path: own.path };
  const shutOut = [asRole, own].find((access) => access?.granted);
  if (shutOut) {
    throw new Refusal(
      `Row-level security keeps SQL writes out of the table toolgate_effects. An operator must run: create policy toolgate on toolgate_effects to ${pg.escapeIdentifier(shutOut.name)} using (true);`,
      'tool_error',
    );
  }
  const found = asRole?.found || own?.found;
  // A second table, beside one that cannot be read, would not hold the keys of earlier writes.
  if (!found && own?.creates) return { missing: true, path: own.path };
  const grant = `grant select, insert, update on toolgate_effects to ${pg.escapeIdentifier(role ?? own?.name ?? '')}`;
  throw new Refusal(
    found
      ? `A SQL write needs access to the table toolgate_effects. An operator must run: ${grant};`
      : `A SQL write needs the table toolgate_effects. An operator must run: ${CREATE}; ${grant};`,
    'tool_error',
  );
}

export async function createEffectsTable(client: pg.ClientBase): Promise<void> {
  await client.query(`select pg_advisory_xact_lock(hashtext('toolgate_effects')); ${CREATE}`);
}
