import type { ProxiedVerdict } from '../../../operations/proxy/replies.js';
import { isObject, type Json, type JsonObject } from '../../../policy/values/json.js';
import type { Proposal } from '../../../store/calls/proxied.js';
import { completeCalls, freeTextIn, noteOf, objectsInReply, unjudgeable } from '../wire-calls.js';
import type { Relay, RelayOptions, Usage } from '../dialect.js';
import { badReply } from '../errors.js';
import { isText } from '../fields.js';
import { isBlank, numberIn, objectIn, stringIn, without } from '../wire-json.js';
import { Assembly, proposalIn, wholeArguments } from './assembly.js';

const CUT_OFF: Json[] = ['length', 'content_filter'];
const SIGNATURE_FIELDS = ['extra_content', 'thought_signature', 'provider_specific_fields'];

function onlyChoice(event: JsonObject, usage: Usage): JsonObject | undefined {
  if (isObject(event.usage)) {
    const { prompt_tokens: input, completion_tokens: output, total_tokens: total } = event.usage;
    // Some services count reasoning in the total alone.
    Object.assign(usage, {
      input: numberIn(input),
      output: Math.max(numberIn(output), numberIn(total) - numberIn(input)),
    });
  }
  const [choice, ...others] = objectsInReply(event.choices, 'choices');
  if (others.length > 0 || (choice?.index ?? 0) !== 0) throw badReply('has more than one choice');
  return choice;
}

/** Takes the tool calls out of a message or a delta, and passes its text through `filter`. */
function takeApart(message: JsonObject, filter: (text: string) => string): JsonObject[] {
  for (const field of ['function_call', 'audio']) if (!isBlank(message[field])) throw unjudgeable(field);
  const calls = objectsInReply(message.tool_calls, 'tool_calls');
  if (calls.length > 0) delete message.tool_calls;
  if (typeof message.content === 'string') message.content = filter(message.content);
  else
    for (const part of objectsInReply(message.content, 'content'))
      if (isText(part)) part.text = filter(part.text);
  return calls;
}

/** Some services run tools whatever the request says, and tell of it only here. */
function noteHosted({ executed_tools: ran, annotations }: JsonObject, hosted: Set<string>): void {
  if (!isBlank(ran)) hosted.add('executed_tools');
  if (Array.isArray(annotations) && annotations.some((one) => objectIn(one).type === 'url_citation'))
    hosted.add('web_search');
}

function complete(calls: Proposal[], finishReason: Json = null): Proposal[] {
  const whole = calls.map((call) => ({ ...call, args: wholeArguments(call.rest.type, call.args) }));
  return completeCalls(whole, CUT_OFF.includes(finishReason));
}

/** Gemini signs only the first call of a reply, and refuses a history whose first call has no signature. */
function wireCalls([first]: Proposal[], { released }: ProxiedVerdict): JsonObject[] {
  const signature = Object.entries(first?.rest ?? {}).filter(([field]) => SIGNATURE_FIELDS.includes(field));
  return released.map(({ id, name, args, rest }, index) => ({
    id,
    ...(rest.type === 'custom'
      ? { type: 'custom', custom: { name, input: freeTextIn(args) } }
      : { type: 'function', function: { name, arguments: args } }),
    ...(index === 0 && Object.fromEntries(signature)),
    ...(rest.type === 'custom' ? without(rest, 'custom') : rest),
  }));
}

function finishReason(given: Json | undefined, proposed: number, { released }: ProxiedVerdict): Json {
  if (released.length === 0) return given === 'tool_calls' ? 'stop' : (given ?? 'stop');
  return proposed > 0 && typeof given === 'string' ? given : 'tool_calls';
}

function wholeRelay({ filter }: RelayOptions): Relay {
  const usage: Usage = {};
  const hosted = new Set<string>();
  let [reply, choice, message, calls]: [JsonObject, JsonObject, JsonObject, Proposal[]] = [{}, {}, {}, []];
  return {
    usage,
    hosted,
    push(event) {
      reply = event;
      choice = onlyChoice(event, usage) ?? {};
      if (!isObject(choice.message) && choice.finish_reason !== 'content_filter')
        throw badReply('has no message');
      message = isObject(choice.message) ? choice.message : { role: 'assistant', content: null };
      noteHosted(message, hosted);
      const run = filter.open();
      calls = takeApart(message, (text) => run.push(text) + run.flush()).map(proposalIn);
      if (filter.replaces && choice.logprobs) choice.logprobs = null;
      return [];
    },
    end: () => ({ events: [], calls: complete(calls, choice.finish_reason) }),
    finish(verdict) {
      const note = noteOf(verdict);
      if (note && Array.isArray(message.content)) message.content.push({ type: 'text', text: note });
      else if (note) message.content = [stringIn(message.content), note].filter(Boolean).join('\n\n');
      if (verdict.released.length > 0) message.tool_calls = wireCalls(calls, verdict);
      if (note || verdict.released.length > 0) choice.message = message;
      choice.finish_reason = finishReason(choice.finish_reason, calls.length, verdict);
      return [reply];
    },
  };
}

function streamRelay({ filter, hideUsage }: RelayOptions): Relay {
  const [usage, assembly, run]: [Usage, Assembly, ReturnType<typeof filter.open>] = [
    {},
    new Assembly(),
    filter.open(),
  ];
  const tail: JsonObject[] = [];
  const hosted = new Set<string>();
  let latest: JsonObject | undefined;
  let closing: { event: JsonObject; choice: JsonObject } | undefined;
  let spoke = false;
  const say = (text: string): string => ((spoke ||= text !== ''), text);
  const chunk = (delta: JsonObject, reason: Json = null): JsonObject => ({
    ...without(latest ?? {}, 'usage'),
    choices: [{ index: 0, delta, finish_reason: reason }],
  });

  return {
    usage,
    hosted,
    push(event) {
      const choice = onlyChoice(event, usage);
      if (!choice && !closing && !event.usage) return [event];
      if (!choice) {
        if (!hideUsage || !event.usage) tail.push(event);
        return [];
      }
      latest = event;
      // The official SDK would lay this over the message that it has put together.
      delete choice.message;
      if (filter.replaces && choice.logprobs) choice.logprobs = null;
      const delta = objectIn(choice.delta);
      noteHosted(delta, hosted);
      const fragments = takeApart(delta, (text) => say(run.push(text)));
      for (const fragment of fragments) assembly.add(fragment);
      const empty = Object.keys(delta).length === 0;
      if (!choice.finish_reason) return empty && fragments.length > 0 ? [] : [event];
      closing = { event, choice };
      choice.delta = {};
      return empty ? [] : [chunk(delta)];
    },
    end(saidDone) {
      if (!latest || (!closing && !saidDone)) throw badReply('ended before it was complete');
      const content = say(run.flush());
      const calls = complete(assembly.calls, closing?.choice.finish_reason);
      return { events: content ? [chunk({ content })] : [], calls };
    },
    finish(verdict) {
      const note = noteOf(verdict);
      const reason = finishReason(closing?.choice.finish_reason, assembly.calls.length, verdict);
      if (closing) closing.choice.finish_reason = reason;
      return [
        ...(note ? [chunk({ content: spoke ? `\n\n${note}` : note })] : []),
        ...wireCalls(assembly.calls, verdict).map((call, index) =>
          chunk({ tool_calls: [{ index, ...call }] }),
        ),
        closing?.event ?? chunk({}, reason),
        ...tail,
      ];
    },
  };
}

export const relayChat = (options: RelayOptions): Relay =>
  (options.stream ? streamRelay : wholeRelay)(options);
