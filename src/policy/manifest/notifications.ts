import { z } from 'zod';
import { oneOrMore, word } from '../values/quantities.js';
import { names } from './tool.js';

const APPROVAL_KINDS = ['approval_requested', 'approval_escalated'] as const;
const ALERT_KINDS = [
  'unknown_tool',
  'not_authorized',
  'in_doubt',
  'undo_failed',
  'budget_low',
  'call_delayed',
  'loop_broken',
  'tool_changed',
  'refresh_refused',
] as const;
export const NOTICE_KINDS = [...APPROVAL_KINDS, ...ALERT_KINDS, 'call.finished'] as const;
export type NoticeKind = (typeof NOTICE_KINDS)[number];

const TRANSPORTS = ['webhook', 'slack', 'email'] as const;

/** The message never quotes the value, which may be a credential. */
function setting(fits: (text: string) => boolean, expected: string): z.ZodType<string> {
  // What an unset variable stands for under `--allow-unset`, when nothing is ever sent.
  const unset = 'http://unset.invalid';
  return z
    .string()
    .trim()
    .refine((text) => text === unset || fits(text), `expected ${expected}`);
}

const httpUrl = setting(
  (text) => URL.canParse(text) && /^https?:\/\/[^@/?#]+($|[/?#])/i.test(text),
  'an http or https URL with no user name or password',
);
const smtpUrl = setting(
  (text) => URL.canParse(text) && /^smtps?:\/\/([^/?#%]|%[\da-f]{2})+\/?$/i.test(text),
  'smtp://user:password@host:587 or smtps://…, with no path or query and the password percent-encoded',
);
const secret = setting(
  (text) => /^(whsec_)?[A-Za-z0-9+/]{32,}={0,2}$/.test(text),
  '`whsec_` and at least 24 random bytes in base64; make them with `openssl rand -base64 32`',
);
const address = setting(
  (text) => z.regexes.html5Email.test(text),
  'one bare address such as approvals@example.com',
);

const channelSchema = z
  .strictObject({
    name: z
      .string()
      .regex(/^[\w.-]{1,64}$/, 'a name is 1 to 64 letters, digits, `_`, `.` or `-`')
      .optional(),
    events: oneOrMore(word([...NOTICE_KINDS, 'approvals', 'alerts'])).optional(),
    groups: names.optional(),
    details: z.boolean().default(true),
    attempts: z.int().min(1).max(100).default(10),
    webhook: z.strictObject({ url: httpUrl, secret: oneOrMore(secret) }).optional(),
    slack: z.strictObject({ url: httpUrl }).optional(),
    email: z.strictObject({ url: smtpUrl, from: address, to: oneOrMore(address) }).optional(),
  })
  .refine(
    (channel) => TRANSPORTS.filter((key) => channel[key]).length === 1,
    `give exactly one of ${TRANSPORTS.join(', ')}`,
  )
  .refine((channel) => channel.webhook ?? !wantsEndings(channel), {
    path: ['events'],
    message: '`call.finished` is for programs, so only a `webhook` channel can take it',
  });

export type Channel = z.infer<typeof channelSchema>;

export const notificationsSchema = z.array(channelSchema).superRefine((channels, context) => {
  channels.map(nameOf).forEach((name, index, all) => {
    if (all.indexOf(name) === index) return;
    const message = `two channels are called \`${name}\`; give each a \`name\` of its own`;
    context.addIssue({ code: 'custom', path: [index], message });
  });
});

/** Deliveries know a channel by its name alone, so its place in the list and its URL can change under them. */
export function nameOf(channel: Channel): string {
  return channel.name ?? TRANSPORTS.find((key) => channel[key]) ?? '';
}

/** There is one of these for every call, so a channel gets them only by naming them. */
export function wantsEndings({ events }: { events?: string[] }): boolean {
  return events?.includes('call.finished') ?? false;
}

export function isAlert(kind: NoticeKind): boolean {
  return ALERT_KINDS.some((alert) => alert === kind);
}

/** The names of the channels that want a notice. One with no groups is for everyone. */
export function route(
  channels: Channel[],
  { kind, groups }: { kind: NoticeKind; groups: string[] },
): string[] {
  if (kind === 'call.finished') return channels.filter(wantsEndings).map(nameOf);
  const family = isAlert(kind) ? 'alerts' : 'approvals';
  const wants = ({ events, groups: own }: Channel): boolean =>
    (events ? events.includes(kind) || events.includes(family) : !own || family === 'approvals') &&
    (!own || groups.length === 0 || groups.some((group) => own.includes(group)));
  return channels.filter(wants).map(nameOf);
}
