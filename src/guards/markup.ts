// No parser here, on purpose: the text may be a fragment, or markup inside JSON, and a model reads it as it is.
// Each pattern either always matches once begun or stops at the next opener, so a scan is linear.
const INVISIBLE_STYLE = [
  String.raw`display\s{0,4}:\s{0,4}none|visibility\s{0,4}:\s{0,4}hidden`,
  String.raw`(?:font-size|opacity|max-height)\s{0,4}:\s{0,4}(?:0(?![.\d])|0\.0|1px)`,
  String.raw`(?<!-)color\s{0,4}:\s{0,4}(?:white|transparent|#fff(?:fff)?\b)|(?:left|text-indent)\s{0,4}:\s{0,4}-\d{3}`,
  String.raw`\s(?:aria-)?hidden(?=[=>]|\s[a-z-]{1,20}=)|sr-only|<(?:template|noscript)`,
].join('|');

const HIDING_PLACES = new RegExp(
  [
    String.raw`<!--(?:[^-]|-(?!->)){0,8192}`,
    String.raw`(?:${INVISIBLE_STYLE})(?:[^<]|<(?!/(?:div|span|p|td|font|template|noscript|style)\b)){0,8192}`,
    String.raw`\s(?:alt|title|aria-label|content)=\\?(?:"[^"]{0,8192}|'[^']{0,8192})`,
    // Markdown: an image's alt text, a link's title, and a link definition used as a comment.
    String.raw`!\[[^\]]{0,8192}`,
    String.raw`\]\([^\s()[\]]{0,2048} "[^"]{0,8192}`,
    String.raw`\]: {0,4}(?:#|<>) [^\n]{0,8192}`,
  ].join('|'),
  'g',
);

/** The parts of lower-case HTML or Markdown that a person looking at the page would not see. */
export function hiddenText(text: string): string {
  if (!/<[a-z!]|!\[|\][(:]/.test(text)) return '';
  return text.match(HIDING_PLACES)?.join('\n') ?? '';
}

const TAG = /<(?:\/?[a-z]|!--)[^<>]{0,2048}>/g;

/** Lower-case text without its tags, which can be used to split a phrase: `ig<b></b>nore`. */
export function withoutTags(text: string): string {
  return text.includes('<') ? text.replace(TAG, '') : text;
}
