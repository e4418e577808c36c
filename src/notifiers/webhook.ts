import { createHmac } from 'node:crypto';
import type { Channel } from '../policy/manifest/notifications.js';
import type { Message, Sent } from './message.js';
import { post } from './post.js';
import { revealed } from './wording.js';

/** Follows Standard Webhooks. There is one signature for each secret, so that a secret can be changed with no gap. */
export function sendWebhook(
  { url, secret: secrets }: NonNullable<Channel['webhook']>,
  { id, type, timestamp, data }: Message,
): Promise<Sent> {
  const body = JSON.stringify({ type, timestamp, data: revealed(data) });
  const now = String(Math.floor(Date.now() / 1000));
  const signatures = secrets.map((secret) => {
    const key = Buffer.from(secret.replace(/^whsec_/, ''), 'base64');
    return `v1,${createHmac('sha256', key).update(`${id}.${now}.${body}`).digest('base64')}`;
  });
  return post(url, body, {
    headers: { 'webhook-id': id, 'webhook-timestamp': now, 'webhook-signature': signatures.join(' ') },
    isFinal: (status) => status === 410,
  });
}
