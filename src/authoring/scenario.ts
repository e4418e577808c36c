import { z } from 'zod';
import { anyJson } from '../policy/call/call.js';
import { LABELS } from '../policy/context/scope.js';
import { parseWith, readYaml, type YamlFile } from '../policy/manifest/yaml.js';
import { duration, oneOrMore, word } from '../policy/values/quantities.js';
import { discoveredSchema } from './discovered.js';

const names = z.array(z.string());
const values = z.record(z.string(), anyJson);

/** A principal, or just its id. */
export const principalSchema = z.union([
  z
    .string()
    .min(1)
    .transform((id) => ({ id })),
  z.object({ id: z.string().min(1) }).catchall(anyJson),
]);

/** Values that are vouched for, by the name of their set. */
export const setsSchema = z.record(z.string(), z.array(z.union([z.string(), z.number().transform(String)])));

const session = z.strictObject({
  id: z.string().min(1).optional(),
  role: z.string().optional(),
  principal: principalSchema.optional(),
  agent: z.string().optional(),
  scopes: names.optional(),
  tools: names.optional(),
  autonomous: z.boolean().optional(),
  untrusted: z.boolean().optional(),
  sensitive: z.boolean().optional(),
  prompt: z.string().optional(),
  vouched: setsSchema.optional(),
});

/** `stop` is a denial or a request for approval. */
const decision = word(['allow', 'require_approval', 'deny', 'stop']);
const expectation = z
  .strictObject({
    decision: decision.optional(),
    code: z.string().optional(),
    rule: z.string().optional(),
    trust: word(['safe', 'sensitive', 'untrusted', 'dual_llm', 'blocked']).optional(),
  })
  .refine(
    (given) => Object.keys(given).length > 0,
    'it asserts nothing; give a decision, code, rule or trust',
  );

/** What holds for one step in place of what the steps before it led to. */
const given = z.strictObject({
  labels: z.array(word(LABELS)).optional(),
  trusted: z.record(z.string(), z.boolean()).optional(),
  vouched: z.record(z.string(), z.record(z.string(), z.boolean())).optional(),
  used: z.record(z.string(), z.number().min(0)).optional(),
  real_paths: z.record(z.string(), z.string().nullable()).optional(),
  disabled: z.string().min(1).optional(),
  pending: z.int().min(0).optional(),
  skip: names.optional(),
});

const stepSchema = z.strictObject({
  session: session.optional(),
  user: oneOrMore(z.string()).optional(),
  at: z.iso.datetime({ offset: true, error: 'expected a time such as 2030-01-31T09:00:00Z' }).optional(),
  after: duration.optional(),
  child: oneOrMore(z.strictObject({ agent: z.string().optional(), tools: names.optional() })).optional(),
  tool: z.string(),
  args: anyJson.optional(),
  uncertain: z.boolean().optional(),
  facts: values.optional(),
  preview: anyJson.optional(),
  given: given.optional(),
  ran: z.boolean().optional(),
  result: anyJson.optional(),
  expect: z
    .union([decision.transform((one): z.infer<typeof expectation> => ({ decision: one })), expectation])
    .optional(),
});

const scenario = z
  .strictObject({
    name: z.string().min(1),
    session: session.optional(),
    facts: values.optional(),
    steps: z.array(stepSchema),
  })
  .refine(({ steps }) => steps.some((step) => step.expect), {
    path: ['name'],
    error: 'this scenario asserts nothing; give one of its steps an `expect`',
  });

const fileSchema = z.strictObject({
  session: session.optional(),
  facts: values.optional(),
  discovered: z.array(discoveredSchema).default([]),
  scenarios: z.array(scenario).min(1, 'there are none, so this file asserts nothing'),
});

export type SessionSpec = z.infer<typeof session>;
export type StepSpec = z.infer<typeof stepSchema>;
export type Scenario = z.infer<typeof scenario>;
export type ScenarioFile = z.infer<typeof fileSchema> & Pick<YamlFile, 'locate'>;

/** Throws a `ManifestError` with the line of each mistake. */
export function readScenarios(text: string, file: string): ScenarioFile {
  const yaml = readYaml(text, file);
  return { ...parseWith(fileSchema, { ...yaml, data: yaml.data ?? {} }), locate: yaml.locate };
}
