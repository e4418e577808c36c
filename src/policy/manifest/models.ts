import { z } from 'zod';
import { duration, word } from '../values/quantities.js';

export const PROVIDER_KINDS = ['openai', 'anthropic'] as const;
export type ProviderKind = (typeof PROVIDER_KINDS)[number];

const proxySettings = z.strictObject({
  /** How long a reply is parked for an approval. Node's fetch, under both official SDKs, gives up after five minutes. */
  approval_wait: duration.prefault('4m'),
  /** How long the provider may stay silent. */
  timeout: duration.prefault('10m'),
  /** Off for an application that puts retrieved text, or another model's, in user messages. */
  trust_user_messages: z.boolean().default(true),
  /** The tools that the provider itself may run, such as `web_search`. No policy judges their calls. */
  hosted_tools: z.array(z.string().min(1)).default([]),
  /** Patterns for the undeclared tools through which a framework takes the model's final answer. */
  output_tools: z.array(z.string().min(1)).default(['final_result', 'final_result_*']),
});
export type ProxySettings = z.output<typeof proxySettings>;
export const PROXY_DEFAULTS: ProxySettings = proxySettings.parse({});

/** Both providers' `output_tools`: the catalogue does not say through which of them a tool was offered. */
export function outputToolPatterns(providers: Record<string, Provider>): string[] {
  return PROVIDER_KINDS.flatMap((kind) => {
    const settings = providers[kind] && (providers[kind].proxy ?? PROXY_DEFAULTS);
    return settings ? settings.output_tools : [];
  });
}

export interface Provider {
  /** The wire format that the endpoint speaks. */
  kind: ProviderKind;
  /** As that provider's SDK takes it: with `/v1` for `openai`, without for `anthropic`. */
  base_url?: string;
  api_key?: string;
  /** False keeps the provider for Toolgate's own model checks. */
  proxy?: ProxySettings | false;
}

const OFFICIAL_URLS = { openai: 'https://api.openai.com/v1', anthropic: 'https://api.anthropic.com' };

/** Where a provider's requests go, with no slash at the end. */
export function baseUrlOf(provider: Provider): string {
  return (provider.base_url ?? OFFICIAL_URLS[provider.kind]).replace(/\/$/, '');
}

/** The headers that carry a provider's key to `url`. Azure's dated APIs take a key only in `api-key`. */
export function keyHeaders({ kind, api_key: key }: Provider, url: URL): Record<string, string> {
  if (!key) return {};
  if (kind === 'anthropic') return { 'x-api-key': key };
  return { authorization: `Bearer ${key}`, ...(url.searchParams.has('api-version') && { 'api-key': key }) };
}

const provider = z.strictObject({
  base_url: z.url({ protocol: /^https?$/, error: 'expected an http or https URL' }).optional(),
  api_key: z
    .string()
    .trim()
    .regex(/^[ -~]*$/, 'an API key is one line of ASCII; look for a stray line break or quote')
    .optional(),
  kind: word(PROVIDER_KINDS).optional(),
  proxy: z.union([z.literal(false), proxySettings]).optional(),
});

export const providersSchema = z.record(z.string().min(1), provider).transform((providers, context) => {
  const entries = Object.entries(providers).map(([name, given]): [string, Provider] => {
    const kind = given.kind ?? PROVIDER_KINDS.find((known) => known === name);
    // A guess would send this provider's key, and users' text, to another company.
    if (!kind && !given.base_url) {
      const message = `\`${name}\` needs a \`base_url\`, or a \`kind\` to use that provider's own service`;
      context.addIssue({ code: 'custom', path: [name], message });
    }
    if (given.proxy && name !== kind) {
      const message =
        'the LLM proxy serves only the providers named `openai` and `anthropic`, each in its own format';
      context.addIssue({ code: 'custom', path: [name, 'proxy'], message });
    }
    return [name, { ...given, kind: kind ?? 'openai' }];
  });
  return Object.fromEntries(entries);
});
export type Providers = z.output<typeof providersSchema>;

const modelRef = z.strictObject({
  provider: z.string().min(1),
  model: z.string().min(1),
  /** For one request, retries included. Default 30s. */
  timeout: duration.optional(),
});
export type ModelRef = z.output<typeof modelRef>;

/** Text is never cut to fit a model: past this many characters the check fails closed. */
const maxLength = z.int().min(1).default(200_000);

export const modelsSchema = z.strictObject({
  classifier: modelRef.extend({ max_length: maxLength, scan_results: z.boolean().default(true) }).optional(),
  embeddings: modelRef.extend({ max_length: maxLength }).optional(),
  /** Names the reader. The questioner is the same model in a conversation of its own, unless named. */
  quarantine: modelRef
    .extend({
      questioner: modelRef.optional(),
      rounds: z.int().min(1).max(20).default(5),
      max_length: maxLength,
    })
    .optional(),
  propose: modelRef.optional(),
});
export type Models = z.output<typeof modelsSchema>;

export interface ModelConfig {
  providers: Providers;
  models: Models;
}
