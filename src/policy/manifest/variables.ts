/** `${NAME}`, `${NAME:-default}`, or `$${NAME}` for the text itself. */
export const VARIABLE = /\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g;

const CREDENTIAL =
  /(^|[^a-z])(\w*key|token|secret|passw\w*|credentials?|auth|authorization)($|[^a-z])|_(pass|pwd|pat)$|^pgpass|^cookie$/i;

/** By the name of a variable, a header or a setting. */
export function looksLikeCredential(name: string): boolean {
  return CREDENTIAL.test(name);
}

/** Such as `JIRA_PROJECT_KEY=PLATFORM`. Some services call a real credential that too, so the value must be a plain word. */
export function isNamingKey(name: string, value: string): boolean {
  return (
    /(^|_)(project|space|issue|board)_?key$/i.test(name) &&
    /^([A-Z_-]{1,16}|[a-z_-]{1,16})\d{0,2}$/.test(value)
  );
}

/** Such as `KEY_VAULT_URL` or `X-Project-Key`. It may be masked as a credential, but it says where an effect goes. */
export function isAddress(name: string, value: string): boolean {
  const words = name.replaceAll('-', '_');
  return (
    looksLikeCredential(name) &&
    (/_(url|uri|host|domain|endpoint)$/i.test(words) || isNamingKey(words, value))
  );
}

/** The keys of a table. A shop's `order_key` is a secret. */
const TABLE_KEY = /^(sort|partition|primary|foreign|unique|range|shard|(sort|order|group)[_-]?by)[_-]?key$/i;
/** A setting about a credential or a key, and not the thing itself. */
const SETTING = /[_-](mode|type|method|scheme|mechanism|source|format|field|column|name)$/i;

/** Such as `sort_key=created_at` or `auth_mode=password`, whose value is a word that results hold too. */
function namesField(parameter: string, value: string): boolean {
  return (
    (TABLE_KEY.test(parameter) || SETTING.test(parameter)) &&
    /^[-+]?[A-Za-z][a-z]*([_.A-Z][a-z]+)*$/.test(value)
  );
}

/** Masking a shorter value that nobody declared a secret would spoil ordinary text. */
export const SHORTEST_CREDENTIAL = 8;

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** The credentials that a URL holds, as written and decoded. Other text has none. */
export function credentialsInUrl(text: string): string[] {
  const url = URL.parse(text);
  if (!url) return [];
  const { username, password, hostname, pathname, searchParams } = url;
  return [
    // `postgres:postgres` is no secret, and masking the word would spoil results.
    ...(password === username ? [] : [password, decoded(password)]),
    ...[...searchParams].flatMap(([name, value]) =>
      looksLikeCredential(name) && !isNamingKey(name, value) && !namesField(name, value) ? value : [],
    ),
    ...(hostname === 'hooks.slack.com' ? pathname.split('/').slice(-1) : []),
  ].filter(({ length }) => length >= SHORTEST_CREDENTIAL);
}
