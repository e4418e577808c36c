import { Context } from '@temporalio/activity';
import { ApplicationFailure } from '@temporalio/common';
import { redact } from '../guards/redact.js';
import type { Message } from '../notifiers/message.js';
import { send } from '../notifiers/send.js';
import { isObject, type Json } from '../policy/values/json.js';
import { statusOf } from '../policy/call/lifecycle.js';
import { isAlert, nameOf, type Channel } from '../policy/manifest/notifications.js';
import { getCall, type CallRow } from '../store/calls/calls.js';
import { getNotice, markDelivered, type NoticeRow } from '../store/notices/notices.js';
import { summaryOf } from '../masking/summary.js';
import type { NotifyActivities } from '../workflows/notify.js';
import type { Dependencies } from './dependencies.js';
import { checkTicket } from './step.js';

/** For each channel. Tools run in the same activity slots, which a notifier that hangs must not fill. */
const MAX_IN_FLIGHT = 10;

/** How a notice records that one address of a channel has it, while others do not yet. */
const partOf = (channel: string, address: string): string => `${channel}\n${address}`;

const masked = (value: Json | undefined): Json | undefined =>
  value === undefined ? undefined : summaryOf(value);

function detailsOf({
  principalId,
  agent,
  args,
  request,
  approval,
  preview,
}: CallRow): Partial<Message['data']> {
  const affected = isObject(preview?.value) ? preview.value.affected : undefined;
  return {
    summary: masked(approval?.summary),
    principal: masked(principalId),
    agent: masked(agent),
    args: masked(args ?? request.args),
    reason: masked(request.reason),
    rules: approval?.reasons.map(({ message }) => summaryOf(message)),
    affected: typeof affected === 'number' ? affected : undefined,
  };
}

function messageOf(
  notice: NoticeRow,
  call: CallRow | undefined,
  channel: Channel,
  publicUrl?: string,
): Message {
  const request = notice.kind.startsWith('approval_') ? call?.approval : undefined;
  const page = notice.callId ? `/#/calls/${encodeURIComponent(notice.callId)}` : '/';
  return {
    id: notice.publicId,
    type: notice.kind,
    timestamp: notice.createdAt.toISOString(),
    data: {
      message: redact(notice.message),
      url: publicUrl && publicUrl.replace(/\/+$/, '') + page,
      call: notice.callId,
      session: notice.sessionId,
      tool: notice.tool && redact(notice.tool),
      status: notice.status ?? (call && statusOf(call.state)),
      groups: notice.groups,
      by: request?.by,
      expires_at: request?.expires_at,
      held_back: notice.heldBack || undefined,
      ...(call && channel.details && detailsOf(call)),
    },
  };
}

export function notifyActivities(deps: Dependencies): NotifyActivities {
  const { store, policies, settings, log } = deps;
  const inFlight = new Map<string, number>();
  const channelNamed = (name: string): Channel | undefined =>
    policies.current.manifest.notifications.find((channel) => nameOf(channel) === name);

  return {
    async recipientsOf(ticket) {
      checkTicket(deps, ticket);
      const { channels = [] } = (await getNotice(store, ticket.id)) ?? {};
      return channels.map((channel) => ({ channel, attempts: channelNamed(channel)?.attempts ?? 1 }));
    },

    async deliver(ticket, name) {
      checkTicket(deps, ticket);
      const [notice, channel] = [await getNotice(store, ticket.id), channelNamed(name)];
      if (!channel || !notice?.channels?.includes(name))
        return { outcome: 'skipped', summary: 'the channel or the notice is gone' };
      if (notice.delivered.includes(name)) return { outcome: 'skipped', summary: 'already sent' };
      const call = notice.callId ? await getCall(store, notice.callId) : undefined;
      if (!channel.webhook && !isAlert(notice.kind) && call?.state !== 'pending_approval')
        return { outcome: 'skipped', summary: 'the request is no longer open' };
      // An application hears by webhook, and asks its user. Approvers cannot even open such a request.
      if (!channel.webhook && !isAlert(notice.kind) && call?.approval?.by === 'principal')
        return { outcome: 'skipped', summary: 'the request is for its principal alone' };

      const { attempt } = Context.current().info;
      const busy = inFlight.get(name) ?? 0;
      if (busy >= MAX_IN_FLIGHT) return { outcome: 'busy', failures: attempt - 1 };
      inFlight.set(name, busy + 1);
      const reached = channel.email?.to.filter((address) => notice.delivered.includes(partOf(name, address)));
      const result = await send(
        channel,
        messageOf(notice, call, channel, settings.publicUrl),
        reached,
      ).finally(() => inFlight.set(name, (inFlight.get(name) ?? 1) - 1));

      const about = {
        notice: notice.publicId,
        call_id: notice.callId,
        channel: name,
        reason: result.problem,
      };
      if (result.problem) log.warn({ ...about, attempt }, 'a notification was not delivered');
      if (!result.sent) {
        for (const address of result.reached ?? []) await markDelivered(store, notice, partOf(name, address));
        const { problem: message, final: nonRetryable, retryAfterMs: nextRetryDelay } = result;
        throw ApplicationFailure.create({ type: 'Undelivered', message, nonRetryable, nextRetryDelay });
      }
      await markDelivered(store, notice, name);
      return { outcome: 'sent', summary: result.problem ? `sent, but ${result.problem}` : 'sent' };
    },
  };
}
