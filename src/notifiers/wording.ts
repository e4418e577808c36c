import { withDistinctKeys } from '../policy/values/distinct-keys.js';
import { codePointName, INVISIBLE } from '../policy/values/invisible.js';
import { isObject, type Json } from '../policy/values/json.js';
import type { NoticeKind } from '../policy/manifest/notifications.js';
import type { Message } from './message.js';

const TITLES: Record<NoticeKind, string> = {
  approval_requested: 'Approval needed',
  approval_escalated: 'Approval still needed',
  unknown_tool: 'An agent called an unknown tool',
  not_authorized: 'Authorization failed',
  in_doubt: 'A call is in doubt',
  undo_failed: 'An undo failed',
  budget_low: 'A budget is nearly spent',
  call_delayed: 'A call is delayed',
  loop_broken: 'An agent was stopped in a loop',
  'call.finished': 'A call has finished',
  tool_changed: 'A tool has changed',
  refresh_refused: 'Accounts cannot be refreshed',
};

function visible(text: string): string {
  return text.replace(INVISIBLE, (character) => `[${codePointName(character)}]`);
}

/** `value` with control, invisible and direction-changing characters spelled out, as in `[U+202E]`. */
export function revealed(value: Json): Json {
  if (typeof value === 'string') return visible(value);
  if (Array.isArray(value)) return value.map(revealed);
  if (!isObject(value)) return value;
  const entries = Object.entries(value).flatMap(([key, item]) =>
    item === undefined ? [] : [[visible(key), revealed(item)] as const],
  );
  return withDistinctKeys(entries);
}

/** One line, so that it cannot pose as a line of ours, with no URL that a mail program would make a link of. */
function inert(text: string): string {
  return visible(text)
    .replaceAll('\n', '\\n')
    .replace(/:(?=[/\\]{2})|(?<=\b(?:https?|mailto|tel)):/gi, '[:]')
    .replace(/(?<=\bwww)\./gi, '[.]');
}

export interface Wording {
  /** Holds nothing that an agent wrote, so it is fit for a header. */
  title: string;
  headline: string;
  lines: string[];
}

/** A message as plain text for people. */
export function wordingOf({ type, data }: Message): Wording {
  const quoted = (value: Json | undefined): string | undefined =>
    value === undefined ? undefined : JSON.stringify(revealed(value));
  const fields = {
    What: quoted(data.summary),
    For: quoted(data.principal),
    Agent: quoted(data.agent),
    Arguments: quoted(data.args),
    "The agent's own claim": quoted(data.reason),
    'Asked because': data.rules?.map(quoted).join(', '),
    'Records affected': data.affected?.toString(),
    Approvers: data.groups.join(', '),
    Lapses: data.expires_at?.replace(/T(.{8}).*/, ' $1 UTC'),
    'More alerts of this kind, not sent one by one': data.held_back?.toString(),
    Call: data.call,
  };
  const named = type !== 'unknown_tool' && /^[\w-]{1,64}$/.test(data.tool ?? '');
  return {
    title: named ? `${TITLES[type]}: ${data.tool}` : TITLES[type],
    headline: inert(data.message),
    lines: Object.entries(fields).flatMap(([label, text]) => (text ? `${label}: ${inert(text)}` : [])),
  };
}
