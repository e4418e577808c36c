import type { Expression } from '../cel/expression.js';
import { leavesIn, type Fields } from '../actions/fields.js';
import { FORM_TYPE, isResponseName, RESPONSE_NAMES, type Api, type HttpAction } from '../actions/http.js';
import { own } from '../values/json.js';
import type { HttpSpec } from '../manifest/http.js';
import type { Path } from '../manifest/problems.js';
import { hint } from '../values/suggest.js';
import { isWholeUrl, type Template } from '../actions/template.js';
import type { ActionSite } from './actions.js';
import { argumentsRead, compileFields, compileHeaders, compileUrl } from './placeholders.js';

/** The query of a `base_url`, such as `?api-version=1`, goes after the action's own. */
function joinUrl({ baseUrl }: Api, url: string): string {
  const [, base = '', query] = /^([^?]*)(?:\?(.*))?$/s.exec(baseUrl) ?? [];
  const joined = url.startsWith('?') ? base + url : `${base.replace(/\/+$/, '')}/${url.replace(/^\//, '')}`;
  return query ? `${joined}${url.replace(/\{[^{}]*\}/g, '').includes('?') ? '&' : '?'}${query}` : joined;
}

function compileAddress(
  http: HttpSpec,
  path: Path,
  site: ActionSite,
): Pick<HttpAction, 'api' | 'url' | 'hosts' | 'otherHosts'> {
  const { findings, apis } = site;
  const api = http.api === undefined ? undefined : apis.get(http.api);
  if (http.api !== undefined && !api) {
    findings.problem([...path, 'api'], `there is no API \`${http.api}\`${hint(http.api, apis.keys())}`);
    return { url: [] };
  }
  if (api && /^(https?:)?\/\//i.test(http.url))
    findings.problem(
      [...path, 'url'],
      'with `api`, the `url` is a path under its `base_url`, such as `/tickets`',
    );
  const url = compileUrl(api ? joinUrl(api, http.url) : http.url, [...path, 'url'], site);
  const whole = isWholeUrl(url) ? (url[0] as Expression).source.trim().replace(/^args\./, '') : undefined;
  const hosts = whole === undefined ? undefined : own(site.guards, whole)?.hosts;
  if (whole !== undefined && !hosts) {
    findings.problem(
      [...path, 'url'],
      `the whole URL comes from the call; add \`guards: { ${whole}: { hosts: [...] } }\``,
    );
  }
  const others = whole === undefined ? undefined : own(site.guards, whole)?.and;
  return { api, url, hosts, otherHosts: others?.flatMap((guard) => (guard.hosts ? [guard.hosts] : [])) };
}

/** Warns of what would be dropped from the request, or sent in another form than it claims. */
function checkRequest(http: HttpSpec, action: HttpAction, path: Path, site: ActionSite): void {
  const { findings, vocabulary } = site;
  if (http.form !== undefined && http.body !== undefined)
    findings.problem([...path, 'form'], 'a request has a `form` or a `body`; keep one');
  const type = String(new Map(action.headers).get('content-type')?.find((part) => typeof part === 'string'));
  if (action.method !== 'GET') {
    if (/^multipart\//i.test(type))
      findings.warning([...path, 'headers'], 'Toolgate cannot send a multipart body; use `form` or `body`');
    else if (http.form !== undefined && !type.toLowerCase().startsWith(FORM_TYPE))
      findings.problem([...path, 'form'], `a \`form\` is sent as ${FORM_TYPE}; remove the \`content-type\``);
    return;
  }
  if (http.form !== undefined) findings.problem([...path, 'form'], 'a GET has no form; use `query`');
  else if (action.body !== undefined && action.body !== 'none')
    findings.warning([...path, 'body'], 'a GET has no body, so this is not sent; use `query`');

  if (site.path.at(-1) !== 'run' || action.url.length === 0) return;
  const read = httpExpressions({ ...action, body: undefined }).flatMap((one) =>
    argumentsRead(one, vocabulary),
  );
  const unused = (vocabulary.args?.names ?? []).filter(
    (name) => !read.some(([first = name]) => first === name),
  );
  if (unused.length > 0) {
    const names = unused.map((name) => `\`${name}\``).join(', ');
    findings.warning(
      path,
      `a GET has no body, so nothing sends ${names}; add \`query: { ${unused[0]}: args.${unused[0]} }\``,
    );
  }
}

export function compileHttp(http: HttpSpec, site: ActionSite): HttpAction {
  const { findings, vocabulary } = site;
  const path = [...site.path, 'http'];
  const address = compileAddress(http, path, site);
  const { api } = address;
  const fields = (key: 'query' | 'form' | 'body' | 'result', where = site): Fields | undefined =>
    http[key] === undefined ? undefined : compileFields(http[key], [...path, key], where);
  // The answer's names hide arguments of the same name, which are still there as `args.status`.
  const answered = { ...vocabulary, names: [...vocabulary.names, ...RESPONSE_NAMES], hides: RESPONSE_NAMES };
  const headers = new Map<string, Template>([
    ...(api?.headers ?? []),
    ...(http.form === undefined ? [] : [['content-type', [FORM_TYPE]] satisfies [string, Template]]),
    ...compileHeaders(http.headers, [...path, 'headers'], site),
  ]);
  const bodiless = http.body === 'none' && !vocabulary.args?.names.includes('none');
  const action: HttpAction = {
    kind: 'http',
    ...address,
    method: http.method ?? site.defaultMethod,
    query: fields('query'),
    headers: [...headers],
    body: bodiless ? 'none' : (fields('form') ?? fields('body')),
    idempotencyHeader: http.idempotency_header ?? api?.idempotencyHeader ?? 'idempotency-key',
    failedWhen:
      http.failed_when === undefined
        ? api?.failedWhen
        : findings.expression([...path, 'failed_when'], http.failed_when, answered),
    result: fields('result', { ...site, vocabulary: answered }),
    writes: site.writes,
  };
  checkRequest(http, action, path, site);
  return action;
}

function withoutResponse(expression: Expression): Expression {
  const ofCall = (path: string): boolean => !isResponseName(path.split('.')[0] ?? '');
  const { names, paths } = expression;
  return {
    ...expression,
    names: new Set([...names].filter(ofCall)),
    paths: new Set([...paths].filter(ofCall)),
  };
}

/** Every expression, with the names that it reads from the call. Those that it reads from the answer are left out. */
export function httpExpressions({ url, query, headers, body, failedWhen, result }: HttpAction): Expression[] {
  return [
    ...[...url, ...headers.flatMap(([, value]) => value)].filter((part) => typeof part === 'object'),
    ...leavesIn(query),
    ...leavesIn(body === 'none' ? undefined : body),
    ...[...leavesIn(failedWhen), ...leavesIn(result)].map(withoutResponse),
  ];
}
