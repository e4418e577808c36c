import { isSecretName } from '../guards/redact.js';
import { parseExact } from '../policy/values/exact-json.js';
import { leavesOf, mapStrings, type Json } from '../policy/values/json.js';
import { credentialsInUrl, SHORTEST_CREDENTIAL } from '../policy/manifest/variables.js';
import { MAX_RESULT_DEPTH } from '../policy/values/size-limits.js';

type Span = [start: number, end: number];

interface Needle {
  text: string;
  /** Base64 that shares its first or last bits with the character beside it, which must go too. */
  spills?: { before: boolean; after: boolean };
}

/** A decoded text, and the way back from a position in it to one in the text that it came from. */
interface View {
  text: string;
  origin: (position: number, edge: 'start' | 'end') => number;
}

const MASK = '[secret]';
/** A shorter encoding of a secret would match ordinary text by chance. */
const SHORTEST_ENCODING = 6;
/** A smaller number would match a count or an amount by chance. */
const SMALLEST_NUMBER = 100_000;
/** JSON inside JSON inside a URL. */
const DEEPEST_NESTING = 3;
// One escaped character: percent-encoded UTF-8, a JSON escape or an HTML entity.
const ESCAPE =
  /%[0-7][\da-f]|%[cd][\da-f]%[89ab][\da-f]|%e[\da-f](?:%[89ab][\da-f]){2}|%f[0-4](?:%[89ab][\da-f]){3}|\\u[\da-f]{4}|\\["'\\/bfnrt]|&(?:amp|lt|gt|quot|apos|#\d{1,4}|#x[\da-f]{1,4});/gi;
const NAMED: Record<string, string> = {
  ...{ b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' },
  ...{ amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" },
};

function unescaped(escape: string): string {
  if (escape.startsWith('%')) return Buffer.from(escape.replaceAll('%', ''), 'hex').toString();
  if (escape.startsWith('&#')) return String.fromCharCode(Number(`0${escape.slice(2, -1)}`));
  if (escape.startsWith('&')) return NAMED[escape.slice(1, -1).toLowerCase()] ?? escape;
  if (escape.length === 6) return String.fromCharCode(parseInt(escape.slice(2), 16));
  return NAMED[escape.slice(1)] ?? escape.slice(1);
}

/** What a service would quote alone: the token of a header, the password of a URL, or the key in a JSON file. */
function partsOf(secret: string): string[] {
  const token = /^(?:bearer|basic|token|bot|api-?key) +(\S+)$/i.exec(secret)?.[1] ?? [];
  const file = secret.startsWith('{') ? parseExact(secret, MAX_RESULT_DEPTH, 'output') : undefined;
  const fields = leavesOf(file?.ok ? file.value : null).flatMap(({ path, value }) =>
    typeof value === 'string' && isSecretName(path.split('.').at(-1) ?? '') ? value.trim() : [],
  );
  return [token, credentialsInUrl(secret), fields]
    .flat()
    .filter(({ length }) => length >= SHORTEST_CREDENTIAL);
}

function needlesOf(secret: string): Needle[] {
  const bytes = Buffer.from(secret);
  const hex = bytes.toString('hex');
  const encoded: Needle[] = [{ text: hex }, { text: hex.toUpperCase() }];
  for (const offset of [0, 1, 2]) {
    const [from, to] = [(offset * 8) / 6, ((offset + bytes.length) * 8) / 6];
    const spills = { before: !Number.isInteger(from), after: !Number.isInteger(to) };
    for (const alphabet of ['base64', 'base64url'] as const) {
      const shifted = Buffer.concat([Buffer.alloc(offset), bytes]).toString(alphabet);
      encoded.push({ text: shifted.slice(Math.ceil(from), Math.floor(to)), spills });
    }
  }
  // The escaped forms are for a secret that itself holds what looks like an escape, which decoding would undo.
  const plain = [secret, secret.replaceAll(' ', '+'), JSON.stringify(secret).slice(1, -1)];
  return [
    ...plain.map((text) => ({ text })),
    ...encoded.filter(({ text }) => text.length >= SHORTEST_ENCODING),
  ];
}

/** From `ends[i]` on, a position in the decoded text is `shifts[i]` short of the one in `text`. */
function shiftsIn(
  text: string,
  pattern: RegExp,
  replacement?: (match: string) => string,
): { ends: number[]; shifts: number[] } {
  const [ends, shifts]: [number[], number[]] = [[], []];
  let shift = 0;
  for (const { 0: match, index } of text.matchAll(pattern)) {
    shift += match.length - (replacement?.(match).length ?? 0);
    ends.push(index + match.length - shift);
    shifts.push(shift);
  }
  return { ends, shifts };
}

/** With no `replacement`, what matches is dropped. */
function decode(view: View, pattern: RegExp, replacement?: (match: string) => string): View | undefined {
  const text = replacement ? view.text.replace(pattern, replacement) : view.text.replace(pattern, '');
  if (text.length === view.text.length) return undefined;
  // Most texts hold no secret, and never need the way back.
  let back: ReturnType<typeof shiftsIn> | undefined;
  const origin: View['origin'] = (position, edge) => {
    const { ends, shifts } = (back ??= shiftsIn(view.text, pattern, replacement));
    // Text that was dropped just after a secret is no part of it.
    const upTo = edge === 'end' && !replacement ? position - 1 : position;
    let [low, high] = [0, ends.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((ends[middle] ?? 0) <= upTo) low = middle + 1;
      else high = middle;
    }
    return view.origin(position + (shifts[low - 1] ?? 0), edge);
  };
  return { text, origin };
}

function* viewsOf(text: string): Generator<View> {
  let view: View | undefined = { text, origin: (position) => position };
  for (let depth = 0; view; view = depth++ < DEEPEST_NESTING ? decode(view, ESCAPE, unescaped) : undefined) {
    yield view;
    // The `base64` command, PEM and MIME break their lines.
    const joined = decode(view, /\r?\n(?<=[\w+/-]\r?\n)(?=[\w+/-])/g);
    if (joined) yield joined;
  }
}

function* spansOf({ text, origin }: View, needle: Needle): Generator<Span> {
  const { length } = needle.text;
  for (let at = text.indexOf(needle.text); at >= 0; at = text.indexOf(needle.text, at + length)) {
    let [start, end] = [at, at + length];
    if (needle.spills?.before && /[\w+/-]/.test(text.charAt(start - 1))) start -= 1;
    if (needle.spills?.after) end += /^[\w+/-]={0,2}/.exec(text.slice(end, end + 3))?.[0].length ?? 0;
    yield [origin(start, 'start'), origin(end, 'end')];
  }
}

/**
 * Makes a function that replaces each secret with `[secret]`: as it is, or as base64, base64url, hex,
 * percent-encoding, JSON escapes or HTML entities. It makes a fixed number of passes for each secret.
 *
 * @example createScrubber(['hunter2!'])('Basic YW5uOmh1bnRlcjIh') // 'Basic YW5uO[secret]'
 */
export function createScrubber(secrets: readonly string[]): (text: string) => string {
  // A secret read from a file often ends in a line break that the tool drops.
  const wholes = secrets.flatMap((secret) => secret.trim() || []);
  const all = [...wholes, ...wholes.flatMap(partsOf)].flatMap(needlesOf);
  const needles = [...new Map(all.map((needle) => [needle.text, needle])).values()];
  if (needles.length === 0) return (text) => text;
  const shortest = Math.min(...needles.map(({ text }) => text.length));

  return (text) => {
    if (text.length < shortest) return text;
    // A large result is mostly short strings with nothing to decode, and the full search costs far more than this.
    if (!/[%\\&\n]/.test(text) && !needles.some((needle) => text.includes(needle.text))) return text;
    // Found first and replaced after: masking one secret must not leave the rest of one that overlaps it.
    const spans: Span[] = [];
    for (const view of viewsOf(text)) {
      for (const needle of needles) for (const span of spansOf(view, needle)) spans.push(span);
    }
    let [scrubbed, done] = ['', 0];
    for (const [start, end] of spans.sort((a, b) => a[0] - b[0])) {
      if (start >= done) scrubbed += text.slice(done, start) + MASK;
      done = Math.max(done, end);
    }
    return scrubbed + text.slice(done);
  };
}

/** A copy with every secret masked, also one of digits that came back as a number. Undefined if it holds none. */
export function scrubJson(value: Json, scrub: (text: string) => string): Json | undefined {
  let changed = false;
  const copy = mapStrings(
    value,
    (text) => {
      const masked = scrub(text);
      changed ||= masked !== text;
      return masked;
    },
    (number) => {
      if (number < SMALLEST_NUMBER || scrub(String(number)) !== MASK) return number;
      changed = true;
      return MASK;
    },
  );
  return changed ? copy : undefined;
}
