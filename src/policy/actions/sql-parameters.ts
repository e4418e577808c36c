/** What can hold a `$1` that is no parameter: comments, strings of each kind, quoted and bare names. Then a parameter. */
const TOKEN =
  /--.*|\/\*[^]*?\*\/|[eE]'(?:[^'\\]|\\[^]|'')*'|'[^']*'|"[^"]*"|(\$(?:[\p{L}_][\p{L}\d_]*)?\$)[^]*?\1|[\p{L}_][\p{L}\d_$]*|\$(\d+)/gu;

/** Says so when a query cannot run because it does not take as many values as `params` lists. */
export function parameterMismatch({
  query,
  params,
}: {
  query: string;
  params: unknown[];
}): string | undefined {
  // Comments can nest, which a pattern cannot follow. Postgres has the last word in any case.
  if (/\/\*(?:(?!\*\/)[^])*\/\*/.test(query)) return undefined;
  const highest = Math.max(0, ...Array.from(query.matchAll(TOKEN), ([, , number]) => Number(number ?? 0)));
  if (highest === params.length) return undefined;
  return `this query always fails: it takes ${highest} ${highest === 1 ? 'value' : 'values'}, and \`params\` lists ${params.length}`;
}

/** Functions of Postgres that act at once, whatever becomes of their transaction. */
const LASTING =
  /^(setval|dblink_exec|lo_export|pg_(terminate_backend|cancel_backend|reload_conf|promote|stat_(statements_)?reset\w*|(create|drop)_\w*replication_slot|replication_slot_advance|logical_slot_get_\w+))$/i;

/** These have another server run a statement, which that server commits. Most only read. */
const REMOTE = /^dblink(_open|_send_query)?$/i;
const QUOTED = /^(e?'|\$[^$]*\$)/i;
/** Rows can be changed inside a query. Any other command begins its statement. */
const WRITE =
  /\b((insert|merge)\s+into|delete\s+from|update\s[^;]*\sset)\b|(^|;)\s*(truncate|call|do|create|alter|drop|grant|revoke|refresh|copy)\s/i;

/** A function that the query calls, and whose effect no rollback takes back. */
export function lastingCall(query: string): string | undefined {
  const tokens = Array.from(query.matchAll(TOKEN));
  const quotesWrite = tokens.some(([token]) => QUOTED.test(token) && WRITE.test(token.replace(QUOTED, '')));
  return tokens.find(
    ({ 0: name, index }) =>
      (LASTING.test(name) || (quotesWrite && REMOTE.test(name))) &&
      /^\s*\(/.test(query.slice(index + name.length)),
  )?.[0];
}
