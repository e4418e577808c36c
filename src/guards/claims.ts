/** Something in a reply that a model could have made up. */
export interface Claim {
  kind: 'url' | 'id' | 'figure';
  /** It is supported if a source holds any one of these. */
  spellings: string[];
}

const MONTH =
  '(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?';
const DAY = String.raw`\d\d?(?:st|nd|rd|th)?`;
// List numbers, days and times of day are reworded too freely to be looked up.
const NOT_A_CLAIM = new RegExp(
  String.raw`^ {0,8}\d{1,3}[.)] |\b${MONTH}\.? ${DAY}\b|\b${DAY} (?:of )?${MONTH}\b|\b\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?\b|\b\d\d? ?[ap]m\b|\b\d{1,3}(?:st|nd|rd|th)\b`,
  'gim',
);
const LINK = /(?:https?:\/\/|www\.)[^\s<>"'`()[\]]{1,8192}/gi;
const TOKEN = /[$€£¥]? ?[a-z\d](?:[\w@+-]|\.(?=\w)|(?<=\d),(?=\d)){0,256}%?/gi;
const FIGURE = /^(?<currency>[$€£¥]?) ?(?<digits>\d[\d.,]*)(?<unit>%|[a-z]{1,3}|-[a-z]{2,12})?$/i;
const SMALL_COUNT = 10;

const grouped = (whole: string): string => whole.replace(/\B(?=(?:\d{3}){1,20}$)/g, ',');

/** `whole.fraction` with its point moved right, as text, so that no digit is rounded away. */
function shifted(whole: string, fraction: string, places: number): string {
  const digits = `00${whole}${fraction}00`;
  const point = 2 + whole.length + places;
  const [left, right] = [digits.slice(0, point), digits.slice(point).replace(/0{1,300}$/, '')];
  return (left.replace(/^0+/, '') || '0') + (right ? `.${right}` : '');
}

function figureSpellings(digits: string, isMoney: boolean, isPercent: boolean): string[] | undefined {
  const match =
    /^(\d{1,3}(?:,\d{2,3}){0,8},\d{3}|\d+)(?:\.(\d+))?$/.exec(digits) ??
    /^(\d{1,3}(?:\.\d{3}){1,8}|\d+),(\d\d?)$/.exec(digits);
  if (!match) return undefined;
  const [whole, fraction] = [(match[1] ?? '').replace(/\D/g, ''), match[2] ?? ''];
  // A leading zero is part of a code, such as a postcode.
  if (/^0\d/.test(whole)) return [digits];
  const significant = fraction.replace(/0+$/, '');
  const endings = [significant, significant.padEnd(1, '0'), significant.padEnd(2, '0')];
  const spellings = endings.flatMap((ending) =>
    [whole, grouped(whole)].map((left) => (ending ? `${left}.${ending}` : left)),
  );
  // Back ends keep money in cents and rates as fractions.
  if (isMoney || fraction.length === 2) spellings.push(shifted(whole, fraction, 2));
  if (isPercent) spellings.push(shifted(whole, fraction, -2));
  return [digits, ...spellings];
}

function claimsOf(token: string): Claim[] {
  if (!/[\d@]/.test(token)) return [];
  const { currency, digits, unit } = FIGURE.exec(token)?.groups ?? {};
  const bare = token.replace(/^[$€£¥]? ?/, '');
  if (digits !== undefined) {
    if (!currency && unit !== '%' && /^\d+$/.test(digits) && digits.length < 3 && +digits <= SMALL_COUNT)
      return [];
    const spellings = figureSpellings(digits, Boolean(currency), unit === '%');
    if (spellings) return [{ kind: 'figure', spellings: [bare, ...spellings] }];
  }
  // A range, such as `15-20 days`, or a list with no spaces.
  if (/^\d{1,3}-\d{1,3}%?$/.test(bare)) return bare.split('-').flatMap(claimsOf);
  if (bare.includes(',')) return bare.split(',').flatMap(claimsOf);
  // `Q3`, `2FA` and `B2B` are words.
  return bare.length < 4 ? [] : [{ kind: 'id', spellings: [bare, bare.toLowerCase(), bare.toUpperCase()] }];
}

function urlClaim(found: string): Claim {
  const url = found.replace(/[.,;:!?*_]{1,8}$/, '');
  const bare = url.replace(/\/$/, '');
  const schemes = /^www/i.test(url) ? ['', 'https://', 'http://'] : [''];
  return { kind: 'url', spellings: schemes.flatMap((scheme) => [scheme + bare, `${scheme}${bare}/`]) };
}

/** The distinct figures, ids (email addresses among them) and URLs in a reply, up to `limit` of them. */
export function findClaims(text: string, limit = Infinity): Claim[] {
  const claims: Claim[] = [];
  const seen = new Set<string>();
  const urls = text.match(LINK) ?? [];
  const rest = text.replace(LINK, ' ').replace(NOT_A_CLAIM, ' ');
  for (const url of new Set(urls)) if (claims.length < limit) claims.push(urlClaim(url));
  for (const [token] of rest.matchAll(TOKEN)) {
    if (claims.length >= limit) break;
    const trimmed = token.trim().replace(/[_+-]{1,8}$/, '');
    if (seen.has(trimmed)) continue;
    seen.add(trimmed);
    claims.push(...claimsOf(trimmed));
  }
  return claims.map(({ kind, spellings }) => ({ kind, spellings: [...new Set(spellings)] }));
}
