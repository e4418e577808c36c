import type { Channel } from '../policy/manifest/notifications.js';
import type { Message, Sent } from './message.js';
import { post } from './post.js';
import { wordingOf } from './wording.js';

/** Slack refuses the whole message if the text of one section is longer. */
const SECTION_LENGTH = 3000;

/** Slack's mentions and links all start with `<`. */
function escaped(text: string): string {
  return text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
}

function plainSection(line: string): object {
  const whole = escaped(line);
  const text =
    whole.length > SECTION_LENGTH
      ? `${whole
          .slice(0, SECTION_LENGTH - 1)
          .replace(/&\w*$/, '')
          .toWellFormed()}…`
      : whole;
  return { type: 'section', text: { type: 'plain_text', text, emoji: false } };
}

/** Posts to an incoming webhook. Only Toolgate's own link is in a block that Slack formats. */
export function sendSlack({ url }: NonNullable<Channel['slack']>, message: Message): Promise<Sent> {
  const { title, headline, lines } = wordingOf(message);
  const { url: page } = message.data;
  const link = page && { type: 'mrkdwn', text: `<${escaped(page)}|Open in Toolgate>`, verbatim: true };
  const body = {
    text: title,
    mrkdwn: false,
    unfurl_links: false,
    unfurl_media: false,
    blocks: [
      { type: 'header', text: { type: 'plain_text', text: title, emoji: false } },
      ...[headline, ...lines].map(plainSection),
      ...(link ? [{ type: 'section', text: link }] : []),
    ],
  };
  return post(url, JSON.stringify(body), {
    isFinal: (status) => status >= 400 && status < 500 && status !== 408 && status !== 429,
  });
}
