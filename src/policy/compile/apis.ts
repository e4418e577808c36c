import { RESPONSE_NAMES, type Api, type Auth, type Credential } from '../actions/http.js';
import type { ApiSpec } from '../manifest/http.js';
import type { Path } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import type { Action } from '../policy.js';
import { nearest } from '../values/suggest.js';
import { CALLER_NAMES, type Findings } from './names.js';
import { compileHeaders } from './placeholders.js';

function checkedUrl(url: string, path: Path, findings: Findings): string {
  if (/^https?:\/\/[^/\\?#\s][^{}#]*$/i.test(url) && URL.canParse(url)) return url;
  findings.problem(path, `\`${path.at(-1)}\` must be a fixed URL that starts with http:// or https://`);
  // So that each of the API's actions does not report it again.
  return 'http://unset.invalid';
}

function compileAuth(
  { bearer, basic, header, query, oauth2 }: NonNullable<ApiSpec['auth']>,
  path: Path,
  declared: string[],
  findings: Findings,
): { auth?: Auth; secrets: string[] } {
  const secrets: string[] = [];
  const secret = (name: string, ...at: Path): string => {
    if (declared.includes(name)) {
      secrets.push(name);
      return name;
    }
    // What was written may be the credential itself, so it is not quoted.
    const meant = nearest(name, declared);
    const tip = meant ? `did you mean \`${meant}\`?` : 'declare one there, and put its name here';
    findings.problem([...path, ...at], `\`${at.at(-1)}\` must name one of \`secrets\`; ${tip}`);
    return name;
  };
  const credential = (text: string): Credential =>
    declared.includes(text) ? { secret: secret(text) } : { text };

  let auth: Auth | undefined;
  if (bearer) auth = { kind: 'bearer', secret: secret(bearer, 'bearer') };
  if (header)
    auth = {
      kind: 'header',
      name: header.name.toLowerCase(),
      secret: secret(header.secret, 'header', 'secret'),
    };
  if (query) auth = { kind: 'query', name: query.name, secret: secret(query.secret, 'query', 'secret') };
  if (basic?.password) {
    const password = { secret: secret(basic.password, 'basic', 'password') };
    auth = { kind: 'basic', user: credential(basic.user), password };
  } else if (basic) {
    auth = { kind: 'basic', user: { secret: secret(basic.user, 'basic', 'user') }, password: { text: '' } };
  }
  if (oauth2) {
    auth = {
      kind: 'oauth2',
      tokenUrl: checkedUrl(oauth2.token_url, [...path, 'oauth2', 'token_url'], findings),
      clientId: credential(oauth2.client_id),
      clientSecret: secret(oauth2.client_secret, 'oauth2', 'client_secret'),
      params: { ...oauth2.params, ...(oauth2.scope && { scope: oauth2.scope.join(' ') }) },
    };
  }
  return { auth, secrets };
}

/** `declared` is the name of every secret, from the manifest and its module. */
export function compileApis(manifest: Manifest, declared: string[], findings: Findings): Map<string, Api> {
  const compileApi = (name: string, spec: ApiSpec): Api => {
    const path = ['apis', name];
    // An API serves many tools, so it can read none of their arguments.
    const common = { owner: `the API \`${name}\``, args: { names: [], closed: true } };
    const vocabulary = { ...common, names: [...CALLER_NAMES, 'secrets'], secrets: declared };
    const headers = compileHeaders(spec.headers, [...path, 'headers'], { findings, vocabulary });
    const inHeaders = headers
      .flatMap(([, template]) =>
        template.flatMap((part) => (typeof part === 'string' ? [] : [...part.paths])),
      )
      .flatMap((read) => /^secrets\.(\w+)$/.exec(read)?.[1] ?? []);
    const { auth, secrets = [] } = spec.auth
      ? compileAuth(spec.auth, [...path, 'auth'], declared, findings)
      : {};
    return {
      name,
      baseUrl: checkedUrl(spec.base_url.trim(), [...path, 'base_url'], findings),
      auth,
      headers,
      failedWhen:
        spec.failed_when === undefined
          ? undefined
          : findings.expression([...path, 'failed_when'], spec.failed_when, {
              ...common,
              names: RESPONSE_NAMES,
            }),
      idempotencyHeader: spec.idempotency_header,
      secrets: [...secrets, ...inHeaders],
    };
  };
  return new Map(Object.entries(manifest.apis).map(([name, spec]) => [name, compileApi(name, spec)]));
}

/** The secrets that a tool or a fact lists, and those of the APIs that its actions use. */
export function withApiSecrets(listed: string[], actions: (Action | undefined)[]): string[] {
  const used = actions.flatMap((action) => (action?.kind === 'http' ? (action.api?.secrets ?? []) : []));
  return [...new Set([...listed, ...used])];
}
