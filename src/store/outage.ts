import type pg from 'pg';
import { isOutage, READ_ONLY } from '../postgres/outage.js';

/** A read-only server, a statement that timed out, and a lock that could not be had in time. */
const NOT_NOW = [READ_ONLY, '57014', '55P03'];

/** The user, the password or the database that worked at the start is refused. */
function isRefusal({ code = '', routine }: Partial<pg.DatabaseError>): boolean {
  // This routine's codes, for a database that is closed to the user or to all, mean other things in a statement.
  return /^(28000|28P01|3D000)$/.test(code) || routine === 'CheckMyDatabase';
}

/** Whether an error, or one that caused it, says that the ledger's database cannot be used for the present. */
export function isStoreOutage(error: unknown): boolean {
  const { code = '', cause } = (error ?? {}) as NodeJS.ErrnoException;
  return (
    isOutage(error) ||
    NOT_NOW.includes(code) ||
    isRefusal(error ?? {}) ||
    (cause !== undefined && isStoreOutage(cause))
  );
}
