import { isFetchable, type Identity } from '../identity.js';
import type { Manifest } from '../manifest/schema.js';
import { hint } from '../values/suggest.js';
import type { Findings } from './names.js';

export function compileIdentity({ identity, roles }: Manifest, findings: Findings): Identity | undefined {
  if (!identity) return undefined;
  if (!isFetchable(identity.issuer) || /[?#]|\/\.well-known\//.test(identity.issuer))
    findings.problem(
      ['identity', 'issuer'],
      "write the provider's https URL, as its tokens have it in `iss`; http is for loopback only",
    );
  if (identity.allow_no_audience && !identity.clients)
    findings.problem(
      ['identity', 'allow_no_audience'],
      "list `clients` too, or any application's token would be taken",
    );

  const compile = (key: 'role' | 'principal', source: string): Identity['role'] => {
    const path = ['identity', key];
    const expression = findings.expression(path, source, { owner: '`identity`', names: ['claims'] });
    for (const name of expression.names) {
      if (name === 'claims' || expression.functions.has('type')) continue;
      const tip = Object.hasOwn(roles, name) ? `; for the role, write "'${name}'"` : hint(name, ['claims']);
      findings.problem(path, `\`identity.${key}\` can read only \`claims\`, not \`${name}\`${tip}`);
    }
    return expression;
  };
  return {
    ...identity,
    role: compile('role', identity.role),
    principal: identity.principal === undefined ? undefined : compile('principal', identity.principal),
  };
}
