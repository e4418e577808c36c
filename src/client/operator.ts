import type { Call } from '../policy/call.js';
import type { Input, Output } from './api/index.js';
import { Holder } from './holder.js';

export type RollbackTarget = { session: string } | { call: string };
export type SwitchTarget = { tool: string } | { agent: string } | { session: string };

export class Operator extends Holder {
  planRollback(target: RollbackTarget): Promise<Output<'planSessionRollback'>> {
    return 'session' in target
      ? this.request('planSessionRollback', { id: target.session })
      : this.request('planCallRollback', { id: target.call });
  }

  /**
   * Undoes one call, or a session and its children, and waits for the report.
   *
   * @example
   * const { undone, failed, not_undoable } = await operator.rollback({ session: session.id });
   */
  async rollback(target: RollbackTarget): Promise<Output<'rollbackSession'>> {
    let report = await ('session' in target
      ? this.request('rollbackSession', { id: target.session })
      : this.request('rollbackCall', { id: target.call }));
    while (!report.finished) report = await this.request('getRollback', { id: report.id, wait: '30s' });
    return report;
  }

  /** Records what you found out about a call that is `in_doubt`, or about an undo that is. */
  settle(id: string, finding: Omit<Input<'settle'>, 'id'>): Promise<Call> {
    return this.request('settle', { ...finding, id });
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

  /** Accepts a discovered tool's changed definition, by the fingerprint that `catalogue()` shows under `proposed`. */
  acceptTool(name: string, fingerprint: string): Promise<Output<'acceptTool'>> {
    return this.request('acceptTool', { name, fingerprint });
  }

  catalogue(): Promise<Output<'listCatalogue'>> {
    return this.request('listCatalogue', {});
  }
}
