import type pg from 'pg';
import { valueOf, type Expression } from '../../policy/cel/expression.js';
import { isObject, own, type Json } from '../../policy/values/json.js';
import type { Invocation } from '../invocation.js';
import { isJsonType } from './types.js';

/** Whether `param` is only a path, such as `args.note`, to something that the call left out. */
function isLeftOut({ source }: Expression, args: Json): boolean {
  if (!/^args(\.\w+)+$/.test(source)) return false;
  const steps = source.split('.').slice(1);
  return (
    steps.reduce<Json | undefined>((at, step) => (isObject(at) ? own(at, step) : (at ?? undefined)), args) ===
    undefined
  );
}

/** Throws when a parameter has no value. A fact that is keyed on a missing argument is not looked up at all. */
export function valuesOf(params: Expression[], { scope, args, purpose }: Invocation): Json[] {
  const values = params.map((param) =>
    purpose !== 'fact' && isLeftOut(param, args) ? null : valueOf(param, scope),
  );
  if (values.flat().some((value) => typeof value === 'string' && !value.isWellFormed()))
    throw new Error('a value is not valid Unicode');
  return values;
}

/** Asks by the protocol, since SQL's own `prepare` does not take a `call`. */
function parameterTypes(client: pg.ClientBase, text: string): Promise<number[]> {
  return new Promise((resolve, reject) => {
    let types: number[] = [];
    const hear = ({ dataTypeIDs }: { dataTypeIDs: number[] }): void => void (types = dataTypeIDs);
    client.query({
      submit(connection: pg.Connection) {
        connection.once('parameterDescription', hear);
        connection.parse({ name: '', text, types: [] }, true);
        connection.describe({ type: 'S' }, true);
        connection.sync();
      },
      handleRowDescription: () => undefined,
      handleError: reject,
      handleReadyForQuery: () => resolve(types),
    });
  });
}

/** The driver writes a list as a Postgres array, and to a JSON column `{}` is then an empty object. So where there is a list, Postgres is asked what it expects. */
export async function bindable(client: pg.ClientBase, query: string, values: Json[]): Promise<Json[]> {
  if (!values.some(Array.isArray)) return values;
  const takesJson = await isJsonType(client, await parameterTypes(client, query));
  return values.map((value, index) =>
    Array.isArray(value) && takesJson[index] ? JSON.stringify(value) : value,
  );
}
