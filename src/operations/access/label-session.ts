import type { Output } from '../../api/index.js';
import { LABELS, type Label } from '../../policy/context/scope.js';
import { addLabels, labelsOf } from '../../store/sessions/labels.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { RequestContext } from '../gate.js';
import { auditSession } from '../../store/audit/events.js';

/** Records that the agent has read text which came through no tool of Toolgate's. */
export async function labelSession(
  { gate, actor }: RequestContext,
  { id, rootId, principal }: Session,
  labels: Label[],
  source = 'outside Toolgate',
): Promise<Output<'addLabels'>> {
  const carried = await labelsOf(gate.store, rootId);
  // An application may report each retrieval, and only the first changes anything.
  const added = LABELS.filter((label) => labels.includes(label) && !carried[label]);
  if (added.length > 0) {
    await gate.store.transact((tx) => {
      const data = { labels: added, source };
      auditSession(tx, { id, principal }, 'session_labelled', data, { actor: actor.name });
      return addLabels(tx, { id, rootId, tool: source }, added);
    });
  }
  return { id, labels: LABELS.filter((label) => carried[label] ?? added.includes(label)) };
}
