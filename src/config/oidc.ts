import { LOOPBACK } from '../policy/actions/loopback.js';

/** Sign-in to the console through an OpenID Connect provider. */
export interface OidcSettings {
  issuer: string;
  clientId: string;
  /** Absent for a public client, which PKCE alone protects. */
  clientSecret?: string;
  /** Default `openid email profile`. */
  scopes?: string;
  /** Default `email`, which counts only when the provider has verified it. */
  nameClaim?: string;
  /** Default `groups`. May be a path, such as `realm_access.roles`. */
  groupsClaim?: string;
  /** Members of these groups are approvers. */
  approverGroups: string[];
  /** Members of these groups are operators. */
  operatorGroups: string[];
  /** Members of each group are operators of only that role. A person has the roles of all their groups. */
  operatorRoles?: { group: string; role: string }[];
}

// Quorums and the ban on self-approval go by name, so a name that its owner can edit would defeat both.
const SELF_CHOSEN = ['name', 'nickname', 'preferred_username', 'given_name', 'middle_name', 'family_name'];

/** Throws an error that names the variable to mend. */
export function checkOidc(oidc: OidcSettings, publicUrl: string | undefined): OidcSettings {
  const issuer = URL.parse(oidc.issuer);
  if (issuer?.protocol !== 'https:' && !(issuer?.protocol === 'http:' && LOOPBACK.includes(issuer.hostname)))
    throw new Error('set TOOLGATE_OIDC_ISSUER to the https URL of the provider; http is for loopback only');
  if (!oidc.clientId)
    throw new Error('set TOOLGATE_OIDC_CLIENT_ID to the id that the provider gave Toolgate');
  if (!publicUrl) throw new Error('set TOOLGATE_PUBLIC_URL, so that the OIDC provider can send people back');
  const { operatorRoles = [] } = oidc;
  if (operatorRoles.some(({ group, role }) => !group || !role))
    throw new Error('set TOOLGATE_OIDC_OPERATOR_ROLES to pairs of group=role, separated by commas');
  const twice = operatorRoles.find(({ group }) => oidc.operatorGroups.includes(group));
  if (twice)
    throw new Error(
      `TOOLGATE_OIDC_OPERATOR_ROLES limits the group \`${twice.group}\`, to which TOOLGATE_OIDC_OPERATOR_GROUPS gives every role; take it out of one`,
    );
  if (oidc.approverGroups.length + oidc.operatorGroups.length + operatorRoles.length === 0)
    throw new Error(
      'set TOOLGATE_OIDC_APPROVER_GROUPS, TOOLGATE_OIDC_OPERATOR_GROUPS or TOOLGATE_OIDC_OPERATOR_ROLES; an account at the provider gives no rights by itself',
    );
  if (oidc.nameClaim && SELF_CHOSEN.includes(oidc.nameClaim))
    throw new Error(
      `TOOLGATE_OIDC_NAME_CLAIM cannot be \`${oidc.nameClaim}\`, which people can often change; use \`email\`, \`sub\` or a claim that only administrators set`,
    );
  if (oidc.scopes && !oidc.scopes.split(' ').includes('openid'))
    throw new Error('TOOLGATE_OIDC_SCOPES must include `openid`, and be separated by spaces');
  return oidc;
}

function listOf(text = ''): string[] {
  return text
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}

/** Undefined when there are none, so that the sign-ins of a deployment without any stay good. */
function pairsOf(text: string | undefined): OidcSettings['operatorRoles'] {
  const pairs = listOf(text).map((pair) => {
    const [, group = '', role = ''] = /^(.*)=([^=]*)$/s.exec(pair) ?? [];
    return { group: group.trim(), role: role.trim() };
  });
  return pairs.length > 0 ? pairs : undefined;
}

/** Reads `TOOLGATE_OIDC_*`. Undefined when none of them is set. */
export function oidcFromEnv(
  env: Record<string, string | undefined>,
  publicUrl: string | undefined,
): OidcSettings | undefined {
  if (!Object.entries(env).some(([name, value]) => name.startsWith('TOOLGATE_OIDC_') && value))
    return undefined;
  const oidc = {
    issuer: env.TOOLGATE_OIDC_ISSUER ?? '',
    clientId: env.TOOLGATE_OIDC_CLIENT_ID ?? '',
    clientSecret: env.TOOLGATE_OIDC_CLIENT_SECRET || undefined,
    scopes: env.TOOLGATE_OIDC_SCOPES || undefined,
    nameClaim: env.TOOLGATE_OIDC_NAME_CLAIM || undefined,
    groupsClaim: env.TOOLGATE_OIDC_GROUPS_CLAIM || undefined,
    approverGroups: listOf(env.TOOLGATE_OIDC_APPROVER_GROUPS),
    operatorGroups: listOf(env.TOOLGATE_OIDC_OPERATOR_GROUPS),
    operatorRoles: pairsOf(env.TOOLGATE_OIDC_OPERATOR_ROLES),
  };
  return checkOidc(oidc, publicUrl);
}
