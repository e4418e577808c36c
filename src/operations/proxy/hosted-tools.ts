import { storeVerdict } from '../../store/calls/proxied.js';
import { addLabels } from '../../store/sessions/labels.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Gate } from '../gate.js';
import { keyOf, memory } from './cache.js';
import { auditSession } from '../../store/audit/events.js';

/** Each name costs a transaction, and a client chooses the names. One is enough for the label. */
const MOST_NAMES = 16;

const noted = memory<true>();

/**
 * Records, once for each session, that a tool of the provider's was taken out of a request, or that the model has read
 * its output. No result policy sees that output, so it makes the session untrusted.
 */
export async function noteHostedTools(
  gate: Gate,
  session: Session,
  what: 'removed' | 'used',
  names: string[],
): Promise<void> {
  const done = noted(gate);
  for (const tool of names.slice(0, MOST_NAMES).map((name) => name.replace(/[^\w.:-]/g, '_'))) {
    const key = keyOf(session.id, 'hosted', what, tool);
    if (done.has(key)) continue;
    await gate.store.transact(async (tx) => {
      if (!(await storeVerdict(tx, session, key, {}))) return;
      if (what === 'used') await addLabels(tx, { id: 'hosted', rootId: session.rootId, tool }, ['untrusted']);
      auditSession(tx, session, `hosted_tool_${what}`, {}, { tool });
    });
    done.set(key, true);
  }
}
