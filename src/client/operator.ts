import type { Call } from '../api/shared.js';
import type { Input, Output } from '../api/index.js';
import type { CallSummary } from '../api/insight.js';
import type { AuditRecord } from '../api/audit.js';
import { TokenClient } from './token-client.js';

export type RollbackTarget = { session: string } | { call: string };
export type SwitchTarget = { tool: string } | { agent: string } | { session: string };

type Paged =
  | 'listIdentitySessions'
  | 'listSignIns'
  | 'searchCalls'
  | 'sessionTimeline'
  | 'listAlerts'
  | 'exportAudit'
  | 'verifyAudit'
  | 'prune';

export class Operator extends TokenClient {
  planRollback(target: RollbackTarget): Promise<Output<'planSessionRollback'>> {
    return 'session' in target
      ? this.request('planSessionRollback', { id: target.session })
      : this.request('planCallRollback', { id: target.call });
  }

  /**
   * Undoes one call, or a session and its children, and waits for the report. A call whose record has changed since is
   * left, unless you give `force`.
   *
   * @example
   * const { undone, failed, not_undoable } = await operator.rollback({ session: session.id });
   */
  async rollback(
    target: RollbackTarget,
    { force }: { force?: boolean } = {},
  ): Promise<Output<'rollbackSession'>> {
    let report = await ('session' in target
      ? this.request('rollbackSession', { id: target.session, force })
      : this.request('rollbackCall', { id: target.call, force }));
    while (!report.finished) report = await this.request('getRollback', { id: report.id, wait: '30s' });
    return report;
  }

  /** Records what you found out about a call that is `in_doubt`, or about an undo that is. */
  settle(id: string, finding: Omit<Input<'settle'>, 'id'>): Promise<Call> {
    return this.request('settle', { ...finding, id });
  }

  /** Records that the call's moved target is the same system, for this and every earlier call with that move. */
  acceptTarget(id: string, options: Omit<Input<'acceptTarget'>, 'id'> = {}): Promise<Output<'acceptTarget'>> {
    return this.request('acceptTarget', { ...options, id });
  }

  cancel(id: string): Promise<Call> {
    return this.request('cancelCall', { id });
  }

  /** A kill switch. It also stops calls that are waiting. */
  disable(target: SwitchTarget, reason?: string): Promise<Output<'disableTool'>> {
    if ('session' in target) return this.request('disableSession', { id: target.session, reason });
    return 'tool' in target
      ? this.request('disableTool', { name: target.tool, reason })
      : this.request('disableAgent', { name: target.agent, reason });
  }

  enable(target: SwitchTarget): Promise<Output<'enableTool'>> {
    if ('session' in target) return this.request('enableSession', { id: target.session });
    return 'tool' in target
      ? this.request('enableTool', { name: target.tool })
      : this.request('enableAgent', { name: target.agent });
  }

  /** The sessions that the identity provider's tokens stand for, oldest first. */
  async *identitySessions(
    filter: Input<'listIdentitySessions'> = {},
  ): AsyncGenerator<Output<'listIdentitySessions'>['sessions'][number]> {
    for await (const { sessions } of this.#pages('listIdentitySessions', filter)) yield* sessions;
  }

  /** Ends one of those, and puts a session with no labels and no spending in its place. */
  resetSession(id: string): Promise<Output<'resetSession'>> {
    return this.request('resetSession', { id });
  }

  /** Accepts a discovered tool's changed definition, by the fingerprint that `catalogue()` shows under `proposed`. */
  acceptTool(name: string, fingerprint: string): Promise<Output<'acceptTool'>> {
    return this.request('acceptTool', { name, fingerprint });
  }

  catalogue(): Promise<Output<'listCatalogue'>> {
    return this.request('listCatalogue', {});
  }

  async switches(): Promise<Output<'listSwitches'>['switches']> {
    return (await this.request('listSwitches', {})).switches;
  }

  /**
   * Every call that matches, newest first, fetched `limit` at a time as you read on.
   *
   * @example
   * for await (const call of operator.search({ value: 'INV-1042', since: '7d' })) console.log(call.id, call.status);
   */
  async *search(filter: Input<'searchCalls'> = {}): AsyncGenerator<CallSummary> {
    for await (const { calls } of this.#pages('searchCalls', filter)) yield* calls;
  }

  /** The calls most like this one, the most alike first. */
  async similar(id: string, limit?: number): Promise<Output<'similarCalls'>['calls']> {
    return (await this.request('similarCalls', { id, limit })).calls;
  }

  /** A call with its audit steps and the rules that judged it. */
  history(id: string): Promise<Output<'callHistory'>> {
    return this.request('callHistory', { id });
  }

  /** The whole family of a session: who delegated to whom, its labels, its calls, and every step in order. */
  async timeline(session: string): Promise<Omit<Output<'sessionTimeline'>, 'next'>> {
    const pages: Output<'sessionTimeline'>[] = [];
    for await (const page of this.#pages('sessionTimeline', { id: session, limit: 500 })) pages.push(page);
    const { root, sessions, labels } = pages.at(-1) as Output<'sessionTimeline'>;
    const steps = pages.flatMap((page) => page.steps);
    // A call that waited has steps later than those of the next page.
    if (pages.length > 1) steps.sort((left, right) => Date.parse(left.at) - Date.parse(right.at));
    return { root, sessions, labels, calls: pages.flatMap((page) => page.calls), steps };
  }

  stats(period: Input<'stats'> = {}): Promise<Output<'stats'>> {
    return this.request('stats', period);
  }

  /** Newest first. */
  async *alerts(filter: Input<'listAlerts'> = {}): AsyncGenerator<Output<'listAlerts'>['alerts'][number]> {
    for await (const { alerts } of this.#pages('listAlerts', filter)) yield* alerts;
  }

  /** The audit log, oldest first. What it returns at the end is an `after` from which a later export reads on. */
  async *exportAudit(period: Input<'exportAudit'> = {}): AsyncGenerator<AuditRecord, string | undefined> {
    let resume: string | undefined;
    for await (const page of this.#pages('exportAudit', period)) {
      yield* page.rows;
      resume = page.resume;
    }
    return resume;
  }

  /** Keep it where the database's administrators cannot write, and give it to `verifyAudit` later. */
  checkpoint(): Promise<Output<'auditCheckpoint'>> {
    return this.request('auditCheckpoint', {});
  }

  /**
   * Reads the whole audit log and checks it for tampering.
   *
   * @example
   * const { ok, rows, problems } = await operator.verifyAudit({ checkpoint });
   */
  async verifyAudit(options: Omit<Input<'verifyAudit'>, 'after'> = {}): Promise<Output<'verifyAudit'>> {
    return withAllProblems(this.#pages('verifyAudit', options));
  }

  /** Deletes what is older than `older_than` and no longer needed. Only the admin token may. */
  async prune(options: Omit<Input<'prune'>, 'after'>): Promise<Output<'prune'>> {
    return withAllProblems(this.#pages('prune', options));
  }

  /** Who is signed in to the console. */
  async *signIns(
    filter: Input<'listSignIns'> = {},
  ): AsyncGenerator<Output<'listSignIns'>['sign_ins'][number]> {
    for await (const page of this.#pages('listSignIns', filter)) yield* page.sign_ins;
  }

  /** Ends one sign-in, or all of a person's, on every gateway. It does not stop them from signing in again. */
  async endSignIns(whose: { id: string } | { name: string }): Promise<Output<'endSignIns'>['ended']> {
    return (await this.request('endSignIns', whose)).ended;
  }

  async *#pages<Name extends Paged>(name: Name, input: Input<Name>): AsyncGenerator<Output<Name>> {
    for (let asked = input; ;) {
      const page = await this.request(name, asked);
      yield page;
      const { next } = page as { next?: string };
      if (next === undefined) return;
      asked = { ...input, after: next };
    }
  }
}

/** The last answer of a long job, with the problems of those before it. */
async function withAllProblems<Page extends { problems: unknown[] }>(
  pages: AsyncIterable<Page>,
): Promise<Page> {
  let last: Page | undefined;
  for await (const page of pages) last = { ...page, problems: [...(last?.problems ?? []), ...page.problems] };
  return last as Page;
}
