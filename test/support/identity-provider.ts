import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

export const OIDC_CLIENT = { id: 'toolgate', secret: 'a secret: with +/% in it' };

/**
 * A real OpenID provider that insists on PKCE. Its sign-in page is a link for each account. It is named
 * `localhost`, so that to a browser it is another site than a gateway at 127.0.0.1.
 */
export async function startIdentityProvider(redirectUri: string, accounts: Record<string, object>) {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const issuer = `http://localhost:${server.address().port}`;
  const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });
  const provider = new Provider(issuer, {
    clients: [{ client_id: OIDC_CLIENT.id, client_secret: OIDC_CLIENT.secret, redirect_uris: [redirectUri] }],
    jwks: { keys: [{ ...key }] },
    cookies: { keys: [randomBytes(16).toString('hex')] },
    claims: { email: ['email', 'email_verified'], profile: ['groups', 'name'] },
    features: { devInteractions: { enabled: false } },
    pkce: { required: () => true },
    ttl: { Interaction: 600, Session: 600, Grant: 600, AccessToken: 600, IdToken: 600 },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...accounts[sub] }) }),
    renderError: (context, out) => void (context.body = JSON.stringify(out)),
  });
  const serve = provider.callback();
  server.on('request', async (request, response) => {
    const url = new URL(request.url, issuer);
    if (!url.pathname.startsWith('/interaction/')) return serve(request, response);
    const accountId = url.searchParams.get('as');
    if (!accountId) {
      const links = Object.keys(accounts).map((id) => `<p><a href="?as=${id}">${id}</a></p>`);
      return response.setHeader('content-type', 'text/html').end(links.join(''));
    }
    const grant = new provider.Grant({ accountId, clientId: OIDC_CLIENT.id });
    grant.addOIDCScope('openid email profile');
    const result = { login: { accountId }, consent: { grantId: await grant.save() } };
    await provider.interactionFinished(request, response, result);
  });
  return { issuer, stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()) };
}
