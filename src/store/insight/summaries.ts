import type { Json } from '../../policy/values/json.js';
import type { CallRow } from '../calls/calls.js';
import type { Db } from '../db.js';

type Kept =
  | 'id'
  | 'sessionId'
  | 'principalId'
  | 'agent'
  | 'tool'
  | 'state'
  | 'rule'
  | 'sideEffect'
  | 'workflowId'
  | 'error'
  | 'undo'
  | 'undoState'
  | 'createdAt'
  | 'finishedAt';

export interface SummaryRow extends Pick<CallRow, Kept> {
  args?: Json;
  /** In place of `args`, when those were never read. */
  request?: CallRow['request'];
}

const MAX_LISTED_BYTES = 8192;
const ifSmall = (column: string): string =>
  `case when pg_column_size(${column}) > ${MAX_LISTED_BYTES} then null
        when octet_length(${column}::text) <= ${MAX_LISTED_BYTES} then ${column} end`;

/** Calls in the order of `ids`, without the columns that can run to megabytes. */
export function summariesOf(db: Db, ids: string[]): Promise<SummaryRow[]> {
  return db.query(
    `select id, session_id, principal_id, agent, tool, state, rule, side_effect, workflow_id, error, undo, undo_state,
            created_at, finished_at, ${ifSmall('args')} as args,
            case when args is null then ${ifSmall('request')} end as request
     from calls where id = any($1) order by array_position($1, id)`,
    [ids],
  );
}
