import type { Channel } from '../policy/manifest/notifications.js';
import { sendEmail } from './email.js';
import type { Message, Sent } from './message.js';
import { sendSlack } from './slack.js';
import { sendWebhook } from './webhook.js';

/** One attempt. A failure is an answer, not an error. */
export function send({ webhook, slack, email }: Channel, message: Message): Promise<Sent> {
  if (webhook) return sendWebhook(webhook, message);
  if (slack) return sendSlack(slack, message);
  if (email) return sendEmail(email, message);
  throw new Error('the manifest let through a channel with no transport');
}
