import { withoutMedia } from '../../policy/context/media.js';
import type { Policy } from '../../policy/policy.js';
import { textOf } from '../../policy/values/json.js';
import { clearStreaks, countFailure } from '../limits/loop-breaker.js';
import { addSource } from '../sessions/provenance.js';
import type { Tx } from '../store.js';
import type { CallRow } from './calls.js';
import type { CallContext } from './context.js';
import { endCall, type Ending } from './end-call.js';

/**
 * Ends a call by its verdict or its tool's answer, whoever ran the tool. The loop breaker hears of it, and the text of a
 * result that the agent sees is kept, for `trusted()`, provenance and grounding.
 */
export async function conclude(
  tx: Tx,
  { manifest }: Policy,
  { call, session, hasStreaks }: Pick<CallContext, 'call' | 'session' | 'hasStreaks'>,
  ending: Ending,
): Promise<CallRow> {
  const ended = await endCall(tx, call, ending);
  if (ended.state !== 'succeeded') await countFailure(tx, ended, manifest.loop_breaker);
  else if (hasStreaks) await clearStreaks(tx, ended);
  // An error often quotes its input, so it vouches for nothing.
  const {
    trust = 'blocked',
    value = null,
    visible = value,
  } = (ended.state === 'succeeded' && ended.result) || {};
  if (trust === 'blocked' || trust === 'dual_llm') return ended;
  const [text, echo] = [textOf(withoutMedia(visible)), textOf(call.args ?? {})];
  await addSource(tx, session, { kind: trust, text, echo, call: call.id, tool: call.tool });
  return ended;
}
