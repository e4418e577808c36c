import type { JsonObject } from '../../policy/values/json.js';
import type { Connections } from './connections.js';
import { mapIn, textIn, Unsupported, type OpenApi } from './document.js';
import { select } from './names.js';
import { answersOf, isJson, parametersOf, type Operation } from './operations.js';
import type { ImportedRequest } from './request.js';
import type { Schemas } from './schemas.js';

export interface Surroundings {
  document: OpenApi;
  schemas: Schemas;
  connections: Connections;
  /** Every operation, by `routeOf`. */
  routes: Map<string, Operation>;
}

/** A `preview` and an `undo` that a person may want, and the operations that they come from. */
export interface Offer {
  actions: JsonObject;
  from: string[];
}

export const routeOf = (method: string, path: string): string =>
  `${method} ${path.replace(/\{[^{}]*\}/g, '{}').replace(/\/$/, '')}`;

/** A guess from the shape of the paths: read what is about to change, put it back, or delete what was made. */
export function offerFor(
  operation: Operation,
  { http }: ImportedRequest,
  api: string,
  around: Surroundings,
): Offer | undefined {
  const { document, schemas, connections, routes } = around;
  const { method, path } = operation;
  const sibling = (wanted: string, suffix = ''): Operation | undefined => {
    const found = routes.get(routeOf(wanted, path.replace(/\/$/, '') + suffix));
    const needsMore = (one: Operation): boolean =>
      document.follow(one.spec.requestBody).required === true ||
      parametersOf(one, document).some((parameter) => parameter.required === true && parameter.in !== 'path');
    return found && !needsMore(found) && connections.nameFor(found) === api ? found : undefined;
  };
  const fieldsOf = (one: Operation): string[] => {
    const [, media] = answersOf(one, document).find(([type]) => isJson(type)) ?? [];
    return Object.keys(mapIn(schemas.merged(media?.schema).properties));
  };
  const offer: Offer = { actions: {}, from: [] };
  const add = (purpose: string, from: Operation, more: JsonObject): void => {
    offer.actions[purpose] = { http: { api, method: from.method, url: http.url, ...more } };
    if (from !== operation) offer.from.push(from.name);
  };

  try {
    const made = method === 'POST' ? sibling('DELETE', '/{}') : undefined;
    const read = method === 'POST' && !/\}\/?$/.test(path) ? undefined : sibling('GET');
    const opposite =
      http.body === 'none' &&
      ['PUT', 'DELETE'].includes(method) &&
      sibling(method === 'PUT' ? 'DELETE' : 'PUT');
    const readable = read ? fieldsOf(read) : [];
    if (read && readable.length > 0) add('preview', read, {});
    const key = http.form ? 'form' : 'body';
    const restored =
      method === 'DELETE' ? [] : Object.keys(mapIn(http[key])).filter((name) => readable.includes(name));

    if (made) {
      const [, parameter = ''] = /\{([^{}]*)\}\/?$/.exec(made.path) ?? [];
      const answered = fieldsOf(operation);
      const id = [
        parameter,
        parameter
          .split(/_|(?=[A-Z])/)
          .at(-1)
          ?.toLowerCase(),
        'id',
      ].find((name) => name && answered.includes(name));
      if (id)
        add('undo', made, { url: `${http.url.replace(/\/$/, '')}/{${select('result', id)}}`, body: 'none' });
    } else if (restored.length > 0) {
      const type = textIn(mapIn(http.headers)['content-type']);
      const fields = Object.fromEntries(restored.map((name) => [name, select('preview', name)]));
      add('undo', operation, { ...(type && { headers: { 'content-type': type } }), [key]: fields });
    } else if (opposite) add('undo', opposite, { body: 'none' });
  } catch (error) {
    if (!(error instanceof Unsupported)) throw error;
  }
  return Object.keys(offer.actions).length > 0 ? offer : undefined;
}
