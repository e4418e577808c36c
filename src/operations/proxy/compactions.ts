// A compaction stands for turns that the history has lost, with the tool results that would have labelled the session.
import { storedVerdicts, storeMarks, storeVerdict } from '../../store/calls/proxied.js';
import { addLabels } from '../../store/sessions/labels.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Gate } from '../gate.js';
import { keyOf } from './cache.js';
import { auditSession } from '../../store/audit/events.js';

const SOURCE = 'compaction';

const keysOf = (compactions: string[]): string[] =>
  [...new Set(compactions)].map((one) => keyOf(SOURCE, one));
/** A family shares its labels, so its members may share a compaction. */
const familyOf = (session: Session): Session => ({ ...session, id: session.rootId });

export function keepCompactions({ store }: Gate, session: Session, compactions: string[]): Promise<void> {
  return storeMarks(store, familyOf(session), keysOf(compactions));
}

/** Makes the session untrusted if its history has a compaction that was made elsewhere. */
export async function screenCompactions(
  { store }: Gate,
  session: Session,
  compactions: string[],
): Promise<void> {
  const keys = keysOf(compactions);
  if ((await storedVerdicts(store, familyOf(session), keys)).size === keys.length) return;
  await store.transact(async (tx) => {
    if (!(await storeVerdict(tx, session, keyOf('foreign', SOURCE), {}))) return;
    await addLabels(tx, { id: SOURCE, rootId: session.rootId, tool: SOURCE }, ['untrusted']);
    auditSession(tx, session, 'compaction_unknown');
  });
}
