import { z } from 'zod';
import { propertyNames } from '../arguments/convert.js';
import { compileSchema, type Validator } from '../arguments/json-schema.js';
import { argumentReader, asObject, zodMismatches } from '../arguments/read.js';
import type { ToolDefinition } from '../define.js';
import type { JsonObject } from '../values/json.js';
import { objectSchema } from '../manifest/arguments.js';
import type { Path } from '../manifest/problems.js';
import type { ToolSpec } from '../manifest/tool.js';
import type { DiscoveredTool, Tool } from '../policy.js';
import type { Findings, Vocabulary } from './names.js';

export interface Sources {
  spec: ToolSpec;
  definition?: ToolDefinition;
  seen?: DiscoveredTool;
}

type Schemas = Pick<Tool, 'inputSchema' | 'outputSchema' | 'readArguments' | 'checkResult'> &
  Required<Pick<Vocabulary, 'args'>>;

function fromZod(schema: z.ZodType): JsonObject {
  // The output side refuses transforms, dates and the like: rules and approvers must see what the function gets.
  z.toJSONSchema(schema, { io: 'output' });
  const input = z.toJSONSchema(schema, {
    io: 'input',
    // `z.object` would drop a misspelt key in silence, and a filter without it may match everything.
    override: ({ jsonSchema }) => void (jsonSchema.properties && (jsonSchema.additionalProperties ??= false)),
  }) as JsonObject;
  delete input.$schema;
  return input;
}

/** A tool's argument and result schemas, from its zod definition, its manifest entry or its upstream, in that order. */
export function compileSchemas({ spec, definition, seen }: Sources, path: Path, findings: Findings): Schemas {
  const explained = <T>(key: string, make: () => T, fallback: T): T => {
    try {
      return make();
    } catch (error) {
      findings.problem(
        [...path, key],
        `the ${key} of \`${spec.name}\` cannot be used: ${(error as Error).message}`,
      );
      return fallback;
    }
  };
  if ([definition, spec.arguments, spec.input_schema].filter(Boolean).length > 1) {
    findings.problem(
      [...path, spec.input_schema ? 'input_schema' : 'arguments'],
      `the arguments of \`${spec.name}\` are declared twice; keep one`,
    );
  }
  const inputSchema = definition
    ? explained('arguments', () => fromZod(definition.arguments), {})
    : (spec.input_schema ??
      (spec.arguments || !seen ? objectSchema(spec.arguments ?? {}) : seen.inputSchema));
  const key = spec.arguments || definition ? 'arguments' : 'input_schema';
  const readArguments = explained(
    key,
    () =>
      argumentReader(inputSchema, {
        refined: definition?.arguments,
        fill: key === 'arguments',
        upstream: inputSchema === seen?.inputSchema,
      }),
    asObject,
  );

  const { result } = definition ?? {};
  const checkWithZod: Validator | undefined =
    result &&
    ((value) => {
      const parsed = result.safeParse(value);
      return parsed.success ? [] : zodMismatches(parsed.error);
    });
  const outputSchema = spec.output_schema ?? seen?.outputSchema;
  const checkResult =
    checkWithZod ??
    (outputSchema &&
      explained(
        'output_schema',
        () => compileSchema(outputSchema, { upstream: !spec.output_schema }),
        undefined,
      ));

  const closed = inputSchema.additionalProperties === false && !inputSchema.patternProperties;
  return {
    inputSchema,
    outputSchema,
    readArguments,
    checkResult,
    args: { names: propertyNames(inputSchema), closed },
  };
}
