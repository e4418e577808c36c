import { z } from 'zod';
import type { ModelRef, Providers } from '../policy/manifest/models.js';
import { type ClientOptions, ModelError, request } from './request.js';

export { ModelError } from './request.js';

export interface Prompt {
  system: string;
  user: string;
  /** Default: the provider's own limit, or 4096 for Anthropic, which needs one. */
  maxTokens?: number;
}

interface Reply {
  text: string;
  stop: string | null | undefined;
}

const completion = z.object({
  choices: z.array(
    z.object({ message: z.object({ content: z.string() }), finish_reason: z.string().nullish() }),
  ),
});
const message = z.object({
  content: z.array(z.object({ type: z.string(), text: z.string().optional() })),
  stop_reason: z.string().nullish(),
});
const UNFINISHED = ['length', 'max_tokens', 'model_context_window_exceeded', 'content_filter', 'refusal'];

type Send = (model: string, prompt: Prompt, options: ClientOptions, signal: AbortSignal) => Promise<Reply>;

// No temperature is sent: reasoning models refuse one.
const askOpenAi: Send = async (model, { system, user, maxTokens }, options, signal) => {
  const { OpenAI } = await import('openai');
  const messages = [
    { role: 'system' as const, content: system },
    { role: 'user' as const, content: user },
  ];
  const body = { model, messages, max_completion_tokens: maxTokens };
  const reply = await new OpenAI(options).chat.completions.create(body, { signal });
  const choice = completion.safeParse(reply).data?.choices[0];
  return { text: choice?.message.content ?? '', stop: choice?.finish_reason };
};

const askAnthropic: Send = async (model, { system, user, maxTokens = 4096 }, options, signal) => {
  const { Anthropic } = await import('@anthropic-ai/sdk');
  const body = { model, system, max_tokens: maxTokens, messages: [{ role: 'user' as const, content: user }] };
  const reply = message.safeParse(await new Anthropic(options).messages.create(body, { signal })).data;
  const texts = reply?.content.filter(({ type }) => type === 'text').map(({ text }) => text);
  return { text: texts?.join('') ?? '', stop: reply?.stop_reason };
};

/**
 * One question to a model that has no tools. Resolves to its whole answer, or throws `ModelError`.
 *
 * @example await ask(providers, models.propose, { system: 'Answer in one word.', user: 'Is it safe?' })
 */
export function ask(
  providers: Providers,
  ref: ModelRef,
  prompt: Prompt,
  signal?: AbortSignal,
): Promise<string> {
  const wellFormed = { ...prompt, system: prompt.system.toWellFormed(), user: prompt.user.toWellFormed() };
  return request(providers, ref, signal, async ({ kind }, options, deadline) => {
    const send = kind === 'anthropic' ? askAnthropic : askOpenAi;
    const { text, stop } = await send(ref.model, wellFormed, options, deadline);
    if (UNFINISHED.includes(stop ?? '')) throw new ModelError(ref, 'malformed', `stopped early (${stop})`);
    if (text.trim() === '') throw new ModelError(ref, 'malformed', 'sent a reply with no text');
    return text;
  });
}

/** The JSON in a reply, which models like to put in a code fence. `undefined` if the reply is anything else. */
export function jsonIn(reply: string): unknown {
  const text = reply.trim();
  const isFenced = text.startsWith('```') && text.endsWith('```');
  try {
    return JSON.parse(isFenced ? text.slice(3, -3).replace(/^json/i, '') : text);
  } catch {
    return undefined;
  }
}
