import type { Channel } from '../policy/manifest/notifications.js';
import { codeOf, SEND_TIMEOUT_MS, type Message, type Sent } from './message.js';
import { wordingOf } from './wording.js';

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** Sends plain text with no HTML part, so that no markup is ever rendered. */
export async function sendEmail(
  { url, from, to }: NonNullable<Channel['email']>,
  message: Message,
): Promise<Sent> {
  // Loaded only when needed: most workers send no mail.
  const { createTransport } = await import('nodemailer');
  const { protocol, hostname, port, username, password } = new URL(url);
  const { title, headline, lines } = wordingOf(message);
  const { url: page } = message.data;
  try {
    const transport = createTransport({
      host: hostname.replace(/^\[|\]$/g, ''),
      port: Number(port) || (protocol === 'smtps:' ? 465 : 587),
      secure: protocol === 'smtps:',
      auth: username ? { user: decodeURIComponent(username), pass: decodeURIComponent(password) } : undefined,
      // Otherwise anyone on the path could strip STARTTLS and read the password.
      requireTLS: Boolean(username) && !LOOPBACK.test(hostname),
      dnsTimeout: SEND_TIMEOUT_MS,
      connectionTimeout: SEND_TIMEOUT_MS,
      greetingTimeout: SEND_TIMEOUT_MS,
      socketTimeout: SEND_TIMEOUT_MS,
    });
    const { rejected } = await transport.sendMail({
      from: { name: 'Toolgate', address: from },
      to,
      subject: title,
      messageId: `<${message.id}@${from.split('@')[1]}>`,
      headers: { 'Auto-Submitted': 'auto-generated' },
      text: [headline, page && `Open in Toolgate: ${page}`, lines.join('\n')].filter(Boolean).join('\n\n'),
    });
    return {
      sent: true,
      problem: rejected?.length ? `the server refused ${rejected.length} of the addresses` : undefined,
    };
  } catch (error) {
    const { responseCode } = Object(error) as { responseCode?: number };
    return responseCode
      ? { sent: false, problem: `it answered SMTP ${responseCode}`, final: responseCode >= 500 }
      : { sent: false, problem: `it did not answer (${codeOf(error)})` };
  }
}
