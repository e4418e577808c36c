import type { Status } from '../../policy/call/call.js';
import type { Db } from '../db.js';
import { idFloor } from '../keyring.js';
import { madeInRole } from '../sessions/roles.js';
import { argumentHash, termOf } from './search-index.js';

export interface CallFilter {
  tool?: string;
  principal?: string;
  agent?: string;
  session?: { id: string; rootId: string };
  status?: Status;
  undo?: 'failed' | 'in_doubt';
  /** In milliseconds. */
  since?: number;
  until?: number;
  value?: string;
  argument?: string;
  after?: string;
  roles?: string[];
}

/** How many entries of one index a page may examine. It is what keeps a page's cost apart from the table's size. */
const REACH = 4000;

/** Adds a value to a statement, and gives its placeholder. */
type Bind = (value: unknown) => string;

interface Criterion {
  /** A select of `id` that one index answers in order. It may hold more than `test` lets through. */
  list(bind: Bind): string;
  /** A condition on the call `c`. */
  test(bind: Bind): string;
}

const onCalls = (where: Criterion['test'], test = where): Criterion => ({
  list: (bind) => `select id from calls c where ${where(bind)}`,
  test,
});
const byTerm = (term: string, test: Criterion['test']): Criterion => ({
  list: (bind) => `select call_id as id from call_terms where term = ${bind(term)}`,
  test,
});

function byStatus(status: Status): Criterion {
  if (status === 'pending_approval') return onCalls(() => `c.state = 'pending_approval'`);
  if (status !== 'running') return onCalls((bind) => `c.state = ${bind(status)} and c.due_at is null`);
  // Open calls are few, so they are fetched by `due_at` and sorted; `offset 0` stops a walk through every id.
  const test = `c.state in ('received', 'ready', 'executing')`;
  return {
    list: () => `select id from calls c where due_at is not null and ${test} offset 0`,
    test: () => test,
  };
}

function criteriaOf({
  tool,
  principal,
  agent,
  session,
  status,
  undo,
  value,
  argument,
  roles,
}: CallFilter): Criterion[] {
  const criteria: Criterion[] = [];
  if (tool) criteria.push(byTerm(termOf('tool', tool), (bind) => `c.tool = ${bind(tool)}`));
  if (agent) criteria.push(byTerm(termOf('agent', agent), (bind) => `c.agent = ${bind(agent)}`));
  if (principal)
    criteria.push(byTerm(termOf('principal', principal), (bind) => `c.principal_id = ${bind(principal)}`));
  if (status) criteria.push(byStatus(status));
  if (undo) criteria.push(onCalls(() => `c.undo_state = '${undo === 'failed' ? 'failed' : 'in_doubt'}'`));
  if (session) {
    const within: Criterion['test'] = (bind) =>
      `c.root_id = ${bind(session.rootId)} and (select ${bind(session.id)} = any(lineage) from sessions where id = c.session_id)`;
    criteria.push(onCalls((bind) => `c.root_id = ${bind(session.rootId)}`, within));
  }
  if (value !== undefined) {
    const term = termOf('value', value);
    const holds: Criterion['test'] = (bind) =>
      `exists (select from call_terms where term = ${bind(term)} and call_id = c.id
               ${argument ? `and argument = ${bind(argumentHash(argument))}` : ''} offset 0)`;
    criteria.push(byTerm(term, holds));
  }
  // No index holds roles, so this one is walked only when it is the only one.
  if (roles)
    criteria.push(
      onCalls(
        () => 'true',
        (bind) => madeInRole('c', bind(roles)),
      ),
    );
  return criteria.length > 0 ? criteria : [onCalls(() => 'true')];
}

function select<Row>(db: Db, build: (bind: Bind) => string): Promise<Row[]> {
  const values: unknown[] = [];
  return db.query<Row>(
    build((value) => `$${values.push(value)}`),
    values,
  );
}

/**
 * The ids of matching calls, newest first. The planner cannot know which of several filters is the rare one, so
 * each index is probed, the one that reaches furthest back is walked, and its calls are tested against the rest.
 */
export async function searchCalls(
  db: Db,
  filter: CallFilter,
  limit: number,
): Promise<{ ids: string[]; next?: string }> {
  const { since = 0, until = 2 ** 48 - 1, after, argument, session, roles } = filter;
  const end = idFloor('call', until);
  const criteria = criteriaOf(filter);
  const newest = (criterion: Criterion, bind: Bind): string =>
    `select distinct id from (${criterion.list(bind)}) listed
     where id >= ${bind(idFloor('call', since))} and id < ${bind(after && after < end ? after : end)} order by id desc`;

  const exact = criteria.length === 1 && !argument && !roles && session?.id === session?.rootId;
  const probes = await Promise.all(
    criteria.map(async (criterion) => {
      if (exact) return { criterion, size: 0, last: undefined };
      const [probe] = await select<{ size: number; last?: string }>(
        db,
        (bind) =>
          `select count(*)::integer as size, min(id) as last from (${newest(criterion, bind)} limit ${REACH}) seen`,
      );
      return { criterion, size: probe?.size ?? 0, last: probe?.size === REACH ? probe.last : undefined };
    }),
  );
  const { criterion: walked, last } = probes.reduce((best, probe) =>
    probe.size < best.size || (probe.last && best.last && probe.last < best.last) ? probe : best,
  );

  const found = await select<{ id: string }>(
    db,
    (bind) => `select walked.id from (${newest(walked, bind)} limit ${REACH}) walked
      where exists (select from (select * from calls where id = walked.id offset 0) c
                    where ${criteria.map((criterion) => criterion.test(bind)).join(' and ')} offset 0)
      order by walked.id desc limit ${bind(limit + 1)}`,
  );
  const ids = found.slice(0, limit).map(({ id }) => id);
  return { ids, next: found.length > limit ? ids.at(-1) : last };
}
