import { foldUnicode } from './unicode.js';

/** Replies such as "yes, the second one" name no topic, and a conversation needs them. */
const SHORT_REPLY = { words: 4, characters: 40 };
const UNSPACED = /([\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff])/g;

/** Words without case, accents or common English endings, between single spaces. */
function stemsOf(text: string): string {
  const words = foldUnicode(text.toLowerCase().replace(UNSPACED, ' $1 '))
    .toLowerCase()
    .replace(/[^\p{L}\p{N}]{1,64}/gu, ' ')
    .replace(/ {2,64}/g, ' ')
    .replace(/(?<=[a-z]{3})(?:ing|ed|es|e|(?<!s)s|ies|y)(?= |$)/g, '');
  return ` ${words.trim()} `;
}

/** Judges a message by keywords: it must use none of `deny` and, if `allow` is given, one of those. */
export function checkTopics(
  text: string,
  { allow, deny }: { allow?: readonly string[]; deny: readonly string[] },
): 'denied' | 'out_of_scope' | undefined {
  if (!allow && deny.length === 0) return undefined;
  const stems = stemsOf(text);
  const isUsed = (keyword: string): boolean => stems.includes(stemsOf(keyword));
  if (deny.some(isUsed)) return 'denied';
  const isShort =
    text.length <= SHORT_REPLY.characters && stems.trim().split(' ').length <= SHORT_REPLY.words;
  return !allow || isShort || allow.some(isUsed) ? undefined : 'out_of_scope';
}
