import { own } from '../values/json.js';
import type { OAuthSpec } from '../manifest/oauth.js';
import type { Path } from '../manifest/problems.js';
import type { Manifest } from '../manifest/schema.js';
import { isProtected } from '../actions/services.js';
import type { Findings } from './names.js';

/** Toolgate sets these itself, and each protects the sign-in. */
const RESERVED =
  /^(response_(type|mode)|client_id|redirect_uri|state|scope|resource|code_challenge(_method)?|request(_uri)?)$/;

function checkSettings(oauth: OAuthSpec, path: Path, { secrets }: Manifest, findings: Findings): void {
  const problem = (key: string, message: string): void => findings.problem([...path, key], message);
  for (const key of ['issuer', 'authorization_url', 'token_url', 'revocation_url', 'identify_url'] as const) {
    const given = oauth[key] ?? {};
    if (!(typeof given === 'string' ? [given] : Object.values(given)).every(isProtected))
      problem(key, `\`${key}\` must be an https URL; plain http is for loopback only`);
  }
  if (!oauth.authorization_url !== !oauth.token_url)
    findings.problem(path, 'give both `authorization_url` and `token_url`, or neither');
  else if (oauth.token_url && !oauth.client_id) problem('token_url', '`token_url` needs a `client_id`');
  if (oauth.client_secret) {
    // What was written may be the credential itself, so it is not quoted.
    if (!own(secrets, oauth.client_secret))
      problem('client_secret', '`client_secret` must name one of `secrets`; declare one there');
    if (!oauth.client_id) problem('client_secret', '`client_secret` needs a `client_id`');
    if (!oauth.issuer && !oauth.token_url)
      problem(
        'client_secret',
        '`client_secret` needs the `issuer` that gave it out, or its `token_url`, so that it is sent to no other',
      );
  }
  if (oauth.identify_url && oauth.per === 'shared')
    problem('identify_url', '`identify_url` is for `per: principal`; an operator connects a shared account');
  for (const name of Object.keys(oauth.params).filter((one) => RESERVED.test(one)))
    findings.problem([...path, 'params', name], `Toolgate sets \`${name}\` itself`);
}

/** Checks the `oauth` of every MCP server and API. */
export function checkOAuth(manifest: Manifest, findings: Findings): void {
  const entries = [
    ...Object.entries(manifest.mcp_servers).map(([name, spec]) => ({ ...spec, at: ['mcp_servers', name] })),
    ...Object.entries(manifest.apis).map(([name, spec]) => ({
      ...spec,
      url: spec.base_url.trim(),
      at: ['apis', name],
    })),
  ];
  for (const { oauth, url, headers, at } of entries) {
    if (!oauth) continue;
    const path = [...at, 'oauth'];
    checkSettings(oauth, path, manifest, findings);
    if (url === undefined) findings.problem(path, '`oauth` is for a server with a `url`');
    else if (!isProtected(url))
      findings.problem(path, "people's tokens go only to an https URL; plain http is for loopback only");
    if (Object.keys(headers).some((name) => name.toLowerCase() === 'authorization'))
      findings.problem(path, '`oauth` sets the `Authorization` header; take that out of `headers`');
  }
  for (const [name, { oauth, auth }] of Object.entries(manifest.apis)) {
    if (!oauth) continue;
    const path = ['apis', name, 'oauth'];
    if (!oauth.issuer && !oauth.token_url)
      findings.problem(path, 'an API needs its `issuer`, or its `authorization_url` and `token_url`');
    if (auth && !auth.query && (auth.header?.name.toLowerCase() ?? 'authorization') === 'authorization')
      findings.problem(path, '`oauth` and `auth` both set the `Authorization` header; keep one');
    if (own(manifest.mcp_servers, name)?.oauth)
      findings.problem(
        path,
        `the MCP server \`${name}\` has \`oauth\` too; accounts go by name, so rename one`,
      );
  }
}
