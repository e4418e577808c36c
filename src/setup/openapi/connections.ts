import type { Json, JsonObject } from '../../policy/values/json.js';
import type { Variable } from '../init/secrets.js';
import { listIn, mapIn, textIn, Unsupported, type OpenApi } from './document.js';
import { brief, claimName, snakeCase } from './names.js';
import type { Operation } from './operations.js';

/** Text that stays as it is written, where the manifest would read `${NAME}` as a variable. */
export const literal = (text: string): string => text.replace(/\$(?=\{[A-Za-z_]\w*(?::-[^}]*)?\})/g, '$$$$');

/** An entry of `apis`, and the secrets that it names. */
interface Connection {
  entry: JsonObject;
  secrets: Map<string, string>;
}

/** The `apis` and `secrets` of a document: an API for each server and way of signing in that its operations use. */
export class Connections {
  readonly #byKey = new Map<string, string>();
  readonly #byName = new Map<string, Connection & { scopes: Set<Json> }>();
  readonly #urlVariables = new Map<string, string>();
  readonly #taken = new Set<string>();
  readonly #prefix: string;

  constructor(private readonly document: OpenApi) {
    const words = snakeCase(
      textIn(mapIn(document.root.info).title).replace(/\w+/g, (word) => word.toLowerCase()),
    ).split('_');
    const kept = words.filter(
      (word) => /^[a-z]./.test(word) && !/^(the|v\d+|rest|apis?|openapi|swagger|web|http)$/.test(word),
    );
    this.#prefix = kept.slice(0, 2).join('_').slice(0, 30) || 'api';
  }

  /** The name of the operation's API. Throws `Unsupported`. */
  nameFor({ spec, item }: Operation): string {
    const { root } = this.document;
    const url = serverOf([spec, item, root].map(({ servers }) => listIn(servers)[0]).find(Boolean));
    const ways = listIn(spec.security ?? root.security).map(mapIn);
    let refusal: unknown;
    // An empty way says that signing in is optional, and an agent's tools are better known than anonymous.
    const signed = ways.filter((one) => Object.keys(one).length > 0);
    for (const way of signed.length > 0 && signed.length === ways.length ? signed : [...signed, {}]) {
      try {
        return this.#name(url, way);
      } catch (error) {
        refusal ??= error;
      }
    }
    throw refusal;
  }

  /** The parts of a manifest for the APIs that are named. */
  written(names: Iterable<string>): { apis: JsonObject; secrets: JsonObject; variables: Variable[] } {
    const used = [...new Set(names)].flatMap((name) => {
      const connection = this.#byName.get(name);
      return connection ? [{ name, ...connection }] : [];
    });
    for (const { entry, scopes } of used) {
      const { oauth2 } = mapIn(entry.auth);
      if (oauth2 && scopes.size > 0) mapIn(oauth2).scope = [...scopes].map((scope) => literal(textIn(scope)));
    }
    const secrets = [...new Map(used.flatMap((one) => [...one.secrets]))];
    const unset = used.flatMap(({ entry }) =>
      [...JSON.stringify(entry).matchAll(/"\$\{(\w+)\}/g)].map(([, name = '']) => name),
    );
    return {
      apis: Object.fromEntries(used.map(({ name, entry }) => [name, entry])),
      secrets: Object.fromEntries(secrets.map(([name]) => [name, { env: name.toUpperCase() }])),
      variables: [
        ...[...new Set(unset)].map((name) => ({
          name,
          from: 'a whole URL, which the document does not give',
        })),
        ...secrets.map(([name, from]) => ({ name: name.toUpperCase(), from })),
      ],
    };
  }

  #name(url: string, way: JsonObject): string {
    const key = JSON.stringify([url, Object.keys(way).sort()]);
    let name = this.#byKey.get(key);
    if (name === undefined) {
      const connection = this.#connect(url, Object.keys(way));
      name = claimName(this.#prefix, this.#taken);
      this.#byKey.set(key, name);
      this.#byName.set(name, { ...connection, scopes: new Set() });
    }
    for (const scope of Object.values(way).flatMap(listIn))
      if (textIn(scope)) this.#byName.get(name)?.scopes.add(scope);
    return name;
  }

  /** A variable, so that one manifest can serve a sandbox and production. */
  #address(url: string, suffix: string): string {
    const key = `${suffix} ${url}`;
    const name =
      this.#urlVariables.get(key) ??
      claimName(`${this.#prefix}_${suffix}`, new Set(this.#urlVariables.values()));
    this.#urlVariables.set(key, name);
    const whole = /^https?:\/\/[^{}#\s]+$/i.test(url) && URL.canParse(url);
    return `\${${name.toUpperCase()}${whole ? `:-${url}` : ''}}`;
  }

  #connect(url: string, schemes: string[]): Connection {
    const secrets = new Map<string, string>();
    const headers = new Map<string, string>();
    const auths: JsonObject[] = [];
    for (const id of schemes) {
      const scheme = this.document.follow(mapIn(mapIn(this.document.root.components).securitySchemes)[id]);
      const secret = (what: string, suffix = ''): string => {
        const own = snakeCase(id) || 'key';
        const name = `${own.startsWith(this.#prefix) ? '' : `${this.#prefix}_`}${own}${suffix}`;
        secrets.set(name, `${what} for the security scheme ${brief(id, 60)}`);
        return name;
      };
      const kind = (
        scheme.type === 'http'
          ? textIn(scheme.scheme)
          : scheme.type === 'apiKey'
            ? textIn(scheme.in)
            : textIn(scheme.type)
      ).toLowerCase();
      const name = literal(textIn(scheme.name));
      const tokenUrl = mapIn(mapIn(scheme.flows).clientCredentials).tokenUrl;
      if (kind === 'oauth2' && typeof tokenUrl === 'string') {
        const token_url = this.#address(
          URL.canParse(tokenUrl, url) ? new URL(tokenUrl, url).href : tokenUrl,
          'token_url',
        );
        auths.push({
          oauth2: {
            token_url,
            client_id: secret('the client id', '_id'),
            client_secret: secret('the client secret', '_secret'),
          },
        });
      } else if (['bearer', 'oauth2', 'openidconnect'].includes(kind))
        auths.push({ bearer: secret('an access token') });
      else if (kind === 'basic')
        auths.push({
          basic: { user: secret('the user', '_user'), password: secret('the password', '_password') },
        });
      else if (kind === 'header' && name && schemes.length > 1)
        headers.set(name, `{secrets.${secret('the key')}}`);
      else if ((kind === 'header' || kind === 'query') && name)
        auths.push({ [kind]: { name, secret: secret('the key') } });
      else if (kind === 'cookie' && /^[\w.-]+$/.test(name))
        headers.set(
          'cookie',
          [headers.get('cookie') ?? [], `${name}={secrets.${secret('the cookie')}}`].flat().join('; '),
        );
      else
        throw new Unsupported(
          `its security scheme \`${id}\` is ${kind ? `of the kind ${kind}, which Toolgate lacks` : 'not defined'}`,
        );
    }
    const [auth, ...more] = auths;
    if (more.length > 0)
      throw new Unsupported(`it needs ${schemes.join(' and ')} at once, and an API has one \`auth\``);
    const entry = {
      base_url: this.#address(url, 'url'),
      ...(auth && { auth }),
      ...(headers.size > 0 && { headers: Object.fromEntries(headers) }),
    };
    return { entry, secrets };
  }
}

function serverOf(server: Json | undefined): string {
  const { url, variables } = mapIn(server);
  return textIn(url).replace(/\{([^{}]*)\}/g, (whole, name: string) => {
    const usual = mapIn(mapIn(variables)[name]).default;
    return typeof usual === 'string' || typeof usual === 'number' ? String(usual) : whole;
  });
}
