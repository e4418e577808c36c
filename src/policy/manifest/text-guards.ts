import { RE2JS } from 're2js';
import { z } from 'zod';
import { compileSchema } from '../arguments/json-schema.js';
import type { JsonObject } from '../values/json.js';
import { rate, word } from '../values/quantities.js';

const action = word(['allow', 'mask', 'block']);
const phrases = z.array(z.string().trim().min(1).max(200)).max(1000);
const refusal = z.string().min(1);
const toxicity = word(['off', 'abuse', 'profanity']);

/** Reports what `compile` throws as a fault of the value. */
function compiles<T>(compile: (value: T) => unknown, expected: string) {
  return (value: T, context: z.RefinementCtx): void => {
    try {
      compile(value);
    } catch (error) {
      context.addIssue({ code: 'custom', message: `not ${expected}: ${(error as Error).message}` });
    }
  };
}

// An agent needs the addresses and accounts that its user names, and the user needs to read them back.
const personalData = z.strictObject({
  card: action.default('mask'),
  ssn: action.default('mask'),
  key: action.default('mask'),
  password: action.default('mask'),
  iban: action.default('allow'),
  email: action.default('allow'),
  phone: action.default('allow'),
});

const pattern = z.strictObject({
  name: z.string().regex(/^[a-z][a-z0-9_]{0,39}$/, 'expected a name such as `employee_id`'),
  regex: z
    .string()
    .min(1)
    .max(1000)
    .superRefine(
      compiles((source) => {
        if (RE2JS.compile(source).test('')) throw new Error('it matches empty text');
      }, 'a usable RE2 expression (RE2 has no look-around or back-references)'),
    ),
  action: word(['mask', 'block']).default('block'),
});

const bothWays = {
  personal_data: personalData.prefault({}),
  patterns: z.array(pattern).max(100).default([]),
  max_length: z.int().min(1).optional(),
  classifier: z.boolean().default(false),
};

const input = z.strictObject({
  ...bothWays,
  jailbreak: z.boolean().default(true),
  toxicity: toxicity.default('abuse'),
  topics: z
    .strictObject({
      allow: phrases.min(1).optional(),
      deny: phrases.default([]),
      /** The scope in plain words, for the classifier. */
      description: z.string().trim().min(1).max(4000).optional(),
    })
    .prefault({}),
  similarity: z
    .strictObject({
      threshold: z.number().gt(0).max(1).default(0.85),
      /** Added to the built-in examples. */
      attacks: z.array(z.string().trim().min(1).max(2000)).max(500).default([]),
    })
    .optional(),
  rate_limit: rate.optional(),
  refusal: refusal.default("Sorry, I can't help with that request."),
});

const output = z
  .strictObject({
    ...bothWays,
    min_length: z.int().min(1).optional(),
    json_schema: z
      .record(z.string(), z.unknown())
      .superRefine(
        compiles((schema) => compileSchema(schema as JsonObject, { strict: true }), 'a usable JSON Schema'),
      )
      .optional(),
    repetition: z.boolean().default(false),
    toxicity: toxicity.default('off'),
    grounding: z.boolean().default(false),
    refusal: refusal.default("Sorry, I can't give you an answer to that."),
  })
  .refine((guard) => (guard.min_length ?? 0) <= (guard.max_length ?? Infinity), {
    path: ['min_length'],
    message: '`min_length` is above `max_length`, so every reply would be blocked',
  });

export const textGuardsSchema = z.strictObject({ input: input.prefault({}), output: output.prefault({}) });
export type TextGuards = z.output<typeof textGuardsSchema>;
