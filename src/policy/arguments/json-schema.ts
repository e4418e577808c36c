import { Ajv, type ErrorObject, type FuncKeywordDefinition, type Options } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';
import { LRUCache } from 'lru-cache';
import { RE2JS } from 're2js';
import { canonicalJson, hashOf, isObject, type Json, type JsonObject } from '../values/json.js';
import { excerpt, nearest } from '../values/suggest.js';
import { inCurrentWords, mapSchemas, withProtoChecked } from './dialects.js';
import { linearRegExp } from './patterns.js';

export interface Mismatch {
  /** Such as `to[0]`; empty for the value as a whole. */
  path: string;
  message: string;
  /** The schema's keyword that it breaks. */
  keyword?: string;
}

export type Validator = (value: Json) => Mismatch[];

/** Ajv's own compares every pair of items. */
const UNIQUE_ITEMS: FuncKeywordDefinition = {
  keyword: 'uniqueItems',
  type: 'array',
  schemaType: 'boolean',
  validate: function unique(wanted: boolean, items: Json[]): boolean {
    const seen = new Map<string, number>();
    for (const [index, item] of wanted ? items.entries() : []) {
      const text = canonicalJson(item);
      // V8 hashes a very long string by its length alone, which would make the look-ups quadratic again.
      const key = text.length > 1000 ? `#${hashOf(text)}` : text;
      const earlier = seen.get(key);
      if (earlier !== undefined) {
        const message = `must NOT have duplicate items (items ${earlier} and ${index} are identical)`;
        Object.assign(unique, { errors: [{ keyword: 'uniqueItems', message, params: {} }] });
        return false;
      }
      seen.set(key, index);
    }
    return true;
  },
};

const OPTIONS: Options = {
  strict: false,
  logger: false,
  ownProperties: true,
  verbose: true,
  multipleOfPrecision: 9,
  code: { regExp: linearRegExp },
};
const STRICT_OPTIONS: Options = {
  strictTypes: false,
  strictTuples: false,
  allowMatchingProperties: true,
  logger: false,
  ownProperties: true,
  code: {
    regExp: Object.assign((source: string) => RE2JS.compile(RE2JS.translateRegExp(source)), {
      code: 're2js',
    }),
  },
};
const checkers = new Map<typeof Ajv, Ajv>();
/** A policy is compiled again at each edit and each listing of a server's tools, and few of its schemas change. */
const compiled = new LRUCache<string, Validator>({
  max: 2000,
  maxSize: 4_000_000,
  sizeCalculation: (_, key) => key.length,
});

export interface SchemaOptions {
  /**
   * For a schema that only the manifest's author writes: an unknown keyword, or a `pattern` that cannot run in linear
   * time, is then an error too.
   */
  strict?: boolean;
  /** For a schema that a server or a client wrote. Its `format` is a note, as the standard says, and its owner checks it. */
  upstream?: boolean;
}

function compileAs(Dialect: typeof Ajv, schema: JsonObject, { strict, upstream }: SchemaOptions): Validator {
  const checker = checkers.get(Dialect) ?? new Dialect({ strict: false, logger: false });
  checkers.set(Dialect, checker);
  if (!checker.validateSchema(schema))
    throw new Error(checker.errorsText(checker.errors?.slice(0, 1), { dataVar: 'schema' }));
  // An instance for each schema, so that two schemas with one `$id` cannot meet.
  const ajv = new Dialect(
    strict ? STRICT_OPTIONS : { ...OPTIONS, validateSchema: false, meta: false, validateFormats: !upstream },
  );
  formats.default(ajv);
  ajv.removeKeyword('uniqueItems').addKeyword(UNIQUE_ITEMS);
  const validate = ajv.compile(mapSchemas(schema, withProtoChecked));
  return (value) => {
    try {
      if (validate(value)) return [];
    } catch (error) {
      const why = error instanceof RangeError ? ', which refers to itself without end' : '';
      return [{ path: '', message: `cannot be checked against the schema${why}` }];
    }
    return (validate.errors ?? [])
      .slice(0, 10)
      .map((error) => ({ ...describe(error), keyword: error.keyword }));
  };
}

/** Takes draft-07 and earlier, 2019-09, 2020-12 and OpenAPI 3.0. Throws when the schema is broken. */
export function compileSchema(given: JsonObject, options: SchemaOptions = {}): Validator {
  // YAML has infinite numbers, which JSON would write as null.
  const key = JSON.stringify([given, options], (_, value: unknown) =>
    typeof value === 'number' || typeof value === 'string' ? `${typeof value} ${value}` : value,
  );
  const validate = compiled.get(key) ?? compileInItsDialect(given, options);
  compiled.set(key, validate);
  return validate;
}

function compileInItsDialect(given: JsonObject, options: SchemaOptions): Validator {
  const { $schema, $async, ...schema } = options.strict ? given : inCurrentWords(given);
  if ($async) throw new Error('`$async` is not JSON Schema');
  const dialect = typeof $schema === 'string' ? $schema : '';
  if (dialect.includes('2019-09')) return compileAs(Ajv2019, schema, options);
  if (dialect.includes('draft-0')) return compileAs(Ajv, schema, options);
  try {
    return compileAs(Ajv2020, schema, options);
  } catch (error) {
    if (dialect.includes('2020-12') || options.strict) throw error;
    return compileAs(Ajv, schema, options);
  }
}

function describe({
  instancePath,
  keyword,
  params,
  message = 'is not valid',
  parentSchema,
}: ErrorObject): Mismatch {
  const steps = instancePath
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
  const at = (...more: unknown[]): string =>
    excerpt(
      [...steps, ...more.map(String)]
        .map((step, index) => (/^\d+$/.test(step) ? `[${step}]` : index ? `.${step}` : step))
        .join(''),
    );
  const { missingProperty, additionalProperty, allowedValues } = params as Record<string, unknown>;
  if (keyword === 'required') return { path: at(missingProperty), message: 'is required' };
  if (keyword === 'enum')
    return { path: at(), message: `must be one of ${excerpt(JSON.stringify(allowedValues), 500)}` };
  if (keyword !== 'additionalProperties') return { path: at(), message };
  const properties: unknown = parentSchema?.properties;
  const meant = nearest(String(additionalProperty), isObject(properties) ? Object.keys(properties) : []);
  return {
    path: at(additionalProperty),
    message: `is not a known field${meant ? ` (did you mean \`${meant}\`?)` : ''}`,
  };
}

export function explainMismatches(mismatches: Mismatch[]): string {
  return mismatches.map(({ path, message }) => (path ? `\`${path}\` ${message}` : message)).join('; ');
}
