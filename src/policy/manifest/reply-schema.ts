import { Ajv, type Options, type ValidateFunction } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';
import { RE2JS } from 're2js';

const linearRegExp = Object.assign((source: string) => RE2JS.compile(RE2JS.translateRegExp(source)), {
  code: 're2js',
});

/**
 * The validator for `guards.output.json_schema`. The manifest's author writes this schema, so an unknown keyword or a
 * `pattern` that cannot run in linear time is an error. Tools' schemas, which upstream servers write too, are read
 * more leniently, by `compileSchema`.
 */
export function compileOutputSchema(schema: Record<string, unknown>): ValidateFunction {
  const { $schema: dialect, ...rest } = schema;
  if (rest.$async) throw new Error('`$async` is not supported');
  const options: Options = { strictTypes: false, strictTuples: false, code: { regExp: linearRegExp } };
  const named = typeof dialect === 'string' ? dialect : '';
  const Validator = named.includes('draft-0') ? Ajv : named.includes('2019-09') ? Ajv2019 : Ajv2020;
  return formats.default(new Validator({ ...options, ownProperties: true, logger: false })).compile(rest);
}
