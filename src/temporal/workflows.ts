import { WorkflowExecutionAlreadyStartedError, WorkflowNotFoundError, type Client } from '@temporalio/client';
import { defineSearchAttributeKey } from '@temporalio/common';
import type { CallRow } from '../store/calls/calls.js';
import { hashOf } from '../policy/values/json.js';
import { newId, type Keyring } from '../store/keyring.js';
import type { Foreseen, Ticket, Vote } from '../workflows/messages.js';
import { SEARCH_ATTRIBUTES } from '../workflows/search-attributes.js';

type CallRef = Pick<CallRow, 'id' | 'tool' | 'sessionId' | 'workflowId' | 'taskQueue'>;

const REQUEST_DEADLINE_MS = 10_000;
const PLAN_MS = 15_000;

/** Starts and signals workflows, adding the proofs that activities check. Starting one that is running does nothing. */
export class Workflows {
  /** Told of a new call whose workflow is about to start in this process. */
  onEagerStart?: (id: string) => void;
  /** Whether the server granted the last eager start. If it does not, a call's workflow may go to any worker. */
  #startsEagerly = false;

  constructor(
    readonly client: Client,
    private readonly keyring: Keyring,
    /** The queue for every tool that names none. */
    readonly taskQueue: string,
    /** The queues that a worker in this process polls on the same connection, and so can start eagerly. */
    readonly hosted = new Set<string>(),
  ) {}

  startCall(
    { id, tool, sessionId, workflowId, taskQueue }: CallRef,
    { details, reads, headStart }: { details?: string; reads?: true; headStart?: boolean } = {},
  ): Promise<void> {
    // After the request to Temporal has left, since that takes the longest.
    if (headStart && this.#startsEagerly && this.hosted.has(taskQueue))
      setImmediate(() => this.onEagerStart?.(id));
    const keywords = { tool, session: sessionId, status: 'running' };
    const typedSearchAttributes = (['tool', 'session', 'status'] as const).map((name) => {
      return { key: defineSearchAttributeKey(SEARCH_ATTRIBUTES[name], 'KEYWORD'), value: keywords[name] };
    });
    return this.start(
      'toolCall',
      { ...this.ticket(id, tool), reads },
      {
        workflowId,
        taskQueue,
        typedSearchAttributes,
        // Both are Markdown in the UI, and both can hold the agent's text.
        staticSummary: `\`${tool.replaceAll('`', "'")}\``,
        staticDetails: details && `    ${details}`,
      },
    );
  }

  /** The ids of the calls' workflows that are running, as far as Temporal's index has caught up. */
  async runningCalls(): Promise<Set<string>> {
    const { workflowService, options } = this.client;
    const query = "WorkflowType = 'toolCall' AND ExecutionStatus = 'Running'";
    const ids = new Set<string>();
    let nextPageToken: Uint8Array | undefined;
    do {
      const asked = { namespace: options.namespace, query, pageSize: 1000, nextPageToken };
      const page = await this.#inTime(() => workflowService.listWorkflowExecutions(asked));
      for (const { execution } of page.executions) ids.add(execution?.workflowId ?? '');
      ({ nextPageToken } = page);
    } while (nextPageToken?.length);
    return ids;
  }

  startRollback(
    { id, target, taskQueue }: { id: string; target: string; taskQueue: string },
    sessionId?: string,
  ): Promise<void> {
    const key = defineSearchAttributeKey(SEARCH_ATTRIBUTES.session, 'KEYWORD');
    const typedSearchAttributes = sessionId ? [{ key, value: sessionId }] : [];
    return this.start('rollback', this.ticket(id, target), {
      workflowId: id,
      taskQueue,
      typedSearchAttributes,
      staticSummary: `Roll back \`${target}\``,
    });
  }

  /** Asks a worker on `taskQueue` what a rollback would make of these calls. Empty if none answers in time. */
  async foresee(calls: string[], taskQueue: string): Promise<Record<string, Foreseen>> {
    const workflowId = newId('plan');
    const args = [this.ticket(`${workflowId} ${hashOf(calls)}`, 'a rollback'), calls];
    const options = { workflowId, taskQueue, args, workflowExecutionTimeout: PLAN_MS };
    const asking = (): Promise<Record<string, Foreseen>> =>
      this.client.workflow.execute('planRollback', options);
    return this.client.withDeadline(Date.now() + PLAN_MS, asking).catch(() => ({}));
  }

  /** False when the workflow is not running. */
  vote(call: CallRef, vote: Omit<Vote, 'proof'>): Promise<boolean> {
    return this.#signal(call, 'vote', { ...vote, proof: this.keyring.sign('proof', call.id, vote.ballot) });
  }

  /** Tells a workflow that its call was ended from outside. If this is lost, the workflow finds out at its next timer. */
  async wake(call: CallRef): Promise<void> {
    await this.#signal(call, 'wake').catch(() => false);
  }

  ticket(id: string, subject: string): Ticket {
    return { id, subject, proof: this.keyring.sign('proof', id) };
  }

  async start(
    type: string,
    ticket: Ticket,
    options: Omit<Parameters<Client['workflow']['start']>[1], 'args'>,
  ): Promise<void> {
    const requestEagerStart = this.hosted.has(options.taskQueue);
    try {
      const { eagerlyStarted } = await this.#inTime(() =>
        this.client.workflow.start(type, { ...options, args: [ticket], requestEagerStart }),
      );
      if (requestEagerStart) this.#startsEagerly = eagerlyStarted;
    } catch (error) {
      if (error instanceof WorkflowExecutionAlreadyStartedError) return;
      this.#startsEagerly = false;
      throw error;
    }
  }

  async #signal({ workflowId }: CallRef, name: string, ...args: unknown[]): Promise<boolean> {
    try {
      await this.#inTime(() => this.client.workflow.getHandle(workflowId).signal(name, ...args));
      return true;
    } catch (error) {
      if (error instanceof WorkflowNotFoundError) return false;
      throw error;
    }
  }

  #inTime<T>(request: () => Promise<T>): Promise<T> {
    return this.client.withDeadline(Date.now() + REQUEST_DEADLINE_MS, request);
  }
}
