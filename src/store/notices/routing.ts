import { isAlert, route, type Channel, type NoticeKind } from '../../policy/manifest/notifications.js';
import { waitingNotices, type NoticeRow } from './notices.js';
import type { Store, Tx } from '../store.js';

const WINDOW = `interval '10 minutes'`;
/** Of one kind of alert, in one window. The first limit keeps one noisy session from using up the second. */
const ALERTS_PER_SESSION = 3;
const ALERTS_IN_ALL = 20;

type Sent = Pick<NoticeRow, 'kind' | 'sessionId'>;

function isOneTooMany({ kind, sessionId }: Sent, sent: Sent[]): boolean {
  const alike = sent.filter((other) => other.kind === kind);
  const own = sessionId ? alike.filter((other) => other.sessionId === sessionId) : [];
  return alike.length >= ALERTS_IN_ALL || own.length >= ALERTS_PER_SESSION;
}

/** One at a time, so that the limits on alerts are exact with any number of workers. */
function inTurn(store: Store, work: (tx: Tx) => Promise<void>): Promise<void> {
  return store.transact(async (tx) => {
    await tx.query(`select pg_advisory_xact_lock(hashtext(current_schema() || ' notices'))`);
    await work(tx);
  });
}

/** Decides for good which channels get each waiting notice. One that is unwanted or muted is dispatched with that. */
export async function routeNotices(store: Store, channels: Channel[], limit: number): Promise<void> {
  await inTurn(store, async (tx) => {
    const fresh = (await waitingNotices(tx, limit)).filter((notice) => !notice.channels);
    const wanted = (notice: NoticeRow): boolean => route(channels, notice).length > 0;
    const sent = fresh.some((notice) => isAlert(notice.kind) && wanted(notice))
      ? await tx.query<Sent>(
          `select kind, session_id from notices where routed_at > now() - ${WINDOW} and kind <> 'call.finished'`,
        )
      : [];
    const plans = fresh.map((notice) => {
      const muted = wanted(notice) && isAlert(notice.kind) && isOneTooMany(notice, sent);
      const names = muted ? [] : route(channels, notice);
      if (names.length > 0) sent.push(notice);
      return { id: notice.id, channels: names, muted };
    });
    await tx.query(
      `update notices set channels = plan.channels, held = plan.muted,
         routed_at = case when plan.channels <> '{}' then now() end,
         dispatched_at = case when plan.channels = '{}' then now() end
       from jsonb_to_recordset($1) as plan (id bigint, channels text[], muted boolean) where notices.id = plan.id`,
      [JSON.stringify(plans)],
    );
  });
}

/** Once an alert has been muted for a window, the newest of its kind goes out with the number of the others. The column is `held`. */
export async function sumUpMutedAlerts(store: Store, channels: Channel[]): Promise<void> {
  const due = `select kind from notices where held and created_at < now() - ${WINDOW}`;
  if ((await store.query(`${due} limit 1`)).length === 0) return;
  await inTurn(store, async (tx) => {
    const kinds = await tx.query<{ kind: NoticeKind; id: string; others: number }>(
      `with freed as (update notices set held = false where held and kind in (${due}) returning id, kind)
       select kind, max(id) as id, count(*)::integer - 1 as others from freed group by kind`,
    );
    for (const { kind, id, others } of kinds) {
      const names = route(channels, { kind, groups: [] });
      if (names.length === 0) continue;
      await tx.query(
        'update notices set channels = $2, held_back = $3, routed_at = now(), dispatched_at = null where id = $1',
        [id, names, others],
      );
    }
  });
}
