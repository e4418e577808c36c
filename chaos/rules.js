// What toolgate.yaml means, written out again so that the checker does not ask Toolgate what was allowed.
export const CAP = 900;
export const APPROVAL_ABOVE = 500;
export const BUDGET = 2000;
export const RATE = 3;
export const TIMEOUT_MS = 3000;
export const FINANCE = ['finance-1', 'finance-2', 'finance-3'];
export const OUTSIDER = 'legal-1';

/** The tools that have an effect and that the role lists. */
export const WRITES = [
  'charge',
  'reserve',
  'ship',
  'notify',
  'wire',
  'post',
  'credit',
  'depot__pack',
  'assign',
];
/** The tools that check the account's owner and the cap. */
export const GUARDED = ['charge', 'wire'];
/** The one HTTP tool whose back end honours `Idempotency-Key`. */
export const IDEMPOTENT = 'reserve';
export const SQL = 'post';
export const FUNCTION = 'credit';
export const MCP = 'depot__pack';
/** The one tool whose undo restores earlier state: a ticket's priority. */
export const RESTORING = 'assign';
/** The tools that need one approval above `APPROVAL_ABOVE`. */
export const GATED = ['charge', IDEMPOTENT, SQL, FUNCTION, MCP];
/** Each has an origin, an MCP server and a database. The manifest points at one at a time. */
export const SITES = ['A', 'B'];

export function quorumFor(tool, { cents }) {
  if (tool === 'wire') return 2;
  return GATED.includes(tool) && cents > APPROVAL_ABOVE ? 1 : 0;
}
