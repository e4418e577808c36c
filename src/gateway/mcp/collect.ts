import { sessionOf, type RequestContext } from '../../operations/gate.js';
import {
  requestHashOf,
  awaitCall,
  finished,
  submit,
  type Submission,
} from '../../operations/calls/submit.js';
import { toolFor } from '../../policy/decide/decide.js';
import type { CallRow } from '../../store/calls/calls.js';
import {
  abandonWait,
  findUncollected,
  markCollected,
  markUncollected,
} from '../../store/calls/uncollected.js';

/** A call that ends sooner than this is answered with no write of its own. No client gives up so early. */
const PROMPT_MS = 1000;

export interface Answer {
  call: CallRow;
  /** The request repeated an earlier one, and started nothing. */
  repeated: boolean;
}

/**
 * Makes a call and holds the request for up to `ms`. Until a client has been given a call's outcome, the same
 * request leads to that call, on any gateway. After that it is a new call.
 */
export async function callOrCollect(
  { gate, actor, signal }: RequestContext,
  submission: Submission,
  {
    waiter,
    ms,
    orUntil,
  }: { waiter: string; ms: number; orUntil?: (call: CallRow, repeated: boolean) => boolean },
): Promise<Answer> {
  const { store } = gate;
  const session = sessionOf(actor);
  const deadline = Date.now() + ms;
  const wait = (id: string, repeated = false): Promise<CallRow> =>
    awaitCall(gate, id, (call) => finished(call) || Boolean(orUntil?.(call, repeated)), {
      ms: deadline - Date.now(),
      signal,
    });
  const start = (ms: number): Promise<CallRow> => submit(gate, session, submission, { ms, signal });

  if (submission.idempotencyKey !== undefined) {
    const call = await start(Math.max(ms, PROMPT_MS));
    return { call: finished(call) ? call : await wait(call.id), repeated: false };
  }

  const { tool, args } = submission;
  const read = toolFor(gate.policies.current, { caller: session, tool, mode: 'execute' })?.readArguments(
    args,
  );
  const earlier = read?.ok
    ? await findUncollected(store, session.id, requestHashOf(tool, read.args))
    : undefined;
  let id = earlier;
  if (id === undefined) {
    const call = await start(PROMPT_MS);
    if (finished(call) && !call.askedAt && !signal?.aborted) return { call, repeated: false };
    id = call.id;
  }
  await markUncollected(store, id, waiter);
  const call = await wait(id, earlier !== undefined);
  // It joined a call that was made in another way.
  if (call.id !== id) await markUncollected(store, call.id, waiter);
  if (signal?.aborted) await abandonWait(store, session.id, waiter);
  else if (finished(call)) await markCollected(store, call.id, waiter);
  return { call, repeated: earlier !== undefined };
}

/** A JSON-RPC id as text that a column can hold. */
export function waiterOf(requestId: unknown): string {
  return JSON.stringify(requestId ?? null).slice(0, 200);
}
