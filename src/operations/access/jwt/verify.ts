import { decodeJwt, errors, jwtVerify, type JWTVerifyOptions, type JWTVerifyResult } from 'jose';
import { ToolgateError } from '../../../api/error.js';
import { ALGORITHMS, type ProviderKeys, type Published } from '../../../config/provider-keys.js';
import { clientOf, isAccessToken, isName, spellingsOf, type Identity } from '../../../policy/identity.js';
import type { JsonObject } from '../../../policy/values/json.js';
import { hashToken } from '../../../store/keyring.js';
import type { TokenStamp } from '../../../store/sessions/identities.js';

/** How far the provider's clock may be ahead of ours. */
const SKEW_SECONDS = 60;

export interface VerifiedToken extends TokenStamp {
  claims: JsonObject;
}

export const refusal = (why: string): ToolgateError => new ToolgateError(401, 'unauthorized', why);

const EXPIRED = 'This token has expired. Get a new one from the identity provider.';
const OTHER_ISSUER = 'This token is not from the issuer in `identity.issuer`.';
const TOO_EARLY = "This token is not valid yet. Compare the provider's clock with the gateway's.";

/** Not a 401: the client would throw a good token away, and send its user to a provider that is down. */
function unavailable(): never {
  throw new ToolgateError(
    503,
    'identity_unavailable',
    "The gateway cannot get the identity provider's keys, so it cannot check this token. Nothing was done; try again.",
    { retry_after_seconds: 5 },
  );
}

function isKeyUnknown(error: unknown): boolean {
  return error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWSSignatureVerificationFailed;
}

/** In our own words, so that nothing of the token is repeated. */
function explain(error: unknown): string {
  if (error instanceof errors.JWTExpired) return EXPIRED;
  if (error instanceof errors.JOSEAlgNotAllowed)
    return 'This token must be signed with a public-key algorithm, such as RS256 or ES256.';
  if (isKeyUnknown(error)) return 'This token is not signed by a key that the identity provider publishes.';
  if (!(error instanceof errors.JWTClaimValidationFailed))
    return 'This token is not a JWT that can be checked.';
  if (error.claim === 'aud') return 'This token is for another audience than `identity.audience`.';
  if (error.claim === 'iss') return OTHER_ISSUER;
  return error.claim === 'nbf' ? TOO_EARLY : `This token has no usable \`${error.claim}\`.`;
}

async function verifyWith(
  token: string,
  { audience, allow_no_audience: byClient }: Identity,
  { metadata, keys }: Published,
): Promise<JWTVerifyResult> {
  const { aud, token_use: use } = decodeJwt(token);
  const options: JWTVerifyOptions = {
    issuer: metadata.issuer,
    audience: byClient && aud === undefined && use === 'access' ? undefined : audience.flatMap(spellingsOf),
    algorithms: ALGORITHMS,
    requiredClaims: ['sub', 'exp', 'iat'],
    clockTolerance: SKEW_SECONDS,
  };
  try {
    return await jwtVerify(token, keys, options);
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    // The token does not name its key, and the provider is between two.
    for await (const key of error) {
      try {
        return await jwtVerify(token, key, options);
      } catch (cause) {
        if (!isKeyUnknown(cause)) throw cause;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}

async function verifySignature(
  token: string,
  identity: Identity,
  keys: ProviderKeys,
): Promise<JWTVerifyResult> {
  try {
    // Another provider's token is no reason to ask ours for keys.
    if (!spellingsOf(identity.issuer).includes(decodeJwt(token).iss ?? '')) throw refusal(OTHER_ISSUER);
    return await verifyWith(token, identity, await keys.current().catch(unavailable)).catch(async (error) => {
      if (!isKeyUnknown(error)) throw error;
      return verifyWith(token, identity, await keys.refresh().catch(unavailable));
    });
  } catch (error) {
    throw error instanceof ToolgateError ? error : refusal(explain(error));
  }
}

/** Throws a 401 unless this is the provider's access token for this gateway, and a 503 if that cannot be told. */
export async function verifyToken(
  token: string,
  identity: Identity,
  keys: ProviderKeys,
): Promise<VerifiedToken> {
  const { payload, protectedHeader } = await verifySignature(token, identity, keys);
  const { iss: issuer = '', sub: subject, exp = 0, iat = 0 } = payload;
  const [claims, now] = [payload as JsonObject, Date.now() / 1000];
  if (exp <= now) throw refusal(EXPIRED);
  if (iat > now + SKEW_SECONDS) throw refusal(TOO_EARLY);
  if (!isAccessToken(protectedHeader.typ, claims))
    throw refusal('This is not an access token. An ID token says who signed in, and grants nothing.');
  if ('cnf' in claims)
    throw refusal('This token is bound to a key (`cnf`), and the gateway takes only bearer tokens.');
  if (!isName(subject)) throw refusal('This token has no usable `sub`.');

  const client = clientOf(claims);
  if (client !== undefined && !isName(client)) throw refusal('This token has no usable `client_id`.');
  if (identity.clients && !identity.clients.includes(client ?? ''))
    throw new ToolgateError(403, 'forbidden', "This token's client is not among `identity.clients`.");
  return {
    claims,
    issuer,
    subject,
    client: client ?? '',
    issuedAt: Math.max(0, Math.floor(iat)),
    // A `Date` cannot hold every number.
    expiresAt: Math.floor(Math.min(exp, now + 10 * 365 * 86_400) * 1000),
    // Without the signature, which its holder can often write in another way.
    digest: hashToken(token.slice(0, token.lastIndexOf('.'))).slice(0, 32),
  };
}
