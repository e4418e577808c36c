import type { ProxiedVerdict } from '../../../operations/proxy/replies.js';
import type { Json, JsonObject } from '../../../policy/values/json.js';
import type { Proposal } from '../../../store/calls/proxied.js';
import {
  checkCallCount,
  completeCalls,
  noteOf,
  objectsInReply,
  placeCalls,
  unjudgeable,
} from '../wire-calls.js';
import { compactionIn } from '../compactions.js';
import type { Relay, RelayOptions, TextFilter, Usage } from '../dialect.js';
import { badReply } from '../errors.js';
import { ABOUT_TOOLS } from '../fields.js';
import { numberIn, objectIn, readWire, stringIn, without } from '../wire-json.js';
import { callIn, HOSTED_BLOCK, hostedToolIn } from './blocks.js';

const CUT_OFF: Json[] = ['max_tokens', 'refusal', 'model_context_window_exceeded'];

function isCall(block: JsonObject): boolean {
  const type = stringIn(block.type);
  if (type !== 'tool_use' && ABOUT_TOOLS.test(type) && !HOSTED_BLOCK.test(type)) throw unjudgeable(type);
  return type === 'tool_use';
}

function noteHosted(block: JsonObject, hosted: Set<string>): void {
  const name = hostedToolIn(block);
  if (name) hosted.add(name);
}

function proposalIn(block: JsonObject, streamed = ''): Proposal {
  const rest = without(block, 'type', 'id', 'input');
  return { ...callIn(block), ...(streamed && { args: streamed }), rest };
}

const callBlock = ({ id, name, rest }: Proposal, input: JsonObject): JsonObject => ({
  type: 'tool_use',
  id,
  name,
  input,
  ...rest,
});

/** Cached input is reported apart from the rest, and is still input. */
function inputTokens(counts: JsonObject): number {
  return (
    numberIn(counts.input_tokens) +
    numberIn(counts.cache_creation_input_tokens) +
    numberIn(counts.cache_read_input_tokens)
  );
}

function stopReason(given: Json | undefined, { released }: ProxiedVerdict): Json {
  if (released.length > 0) return 'tool_use';
  return given === 'tool_use' ? 'end_turn' : (given ?? null);
}

/**
 * The note goes before the calls, since a turn that has calls ends with them. Thinking is signed with all that came
 * before it, so any that follows a call is dropped once the calls have changed.
 */
function arrange<T>(
  all: T[],
  startOf: (block: T) => JsonObject,
  note: T[],
  released: T[],
  changed: boolean,
): T[] {
  const isCallBlock = (block: T): boolean => isCall(startOf(block));
  const first = all.some(isCallBlock) ? all.findIndex(isCallBlock) : all.length;
  const blocks = all.filter(
    (block, index) => !changed || index < first || !stringIn(startOf(block).type).endsWith('thinking'),
  );
  return placeCalls(blocks.toSpliced(first, 0, ...note), isCallBlock, released);
}

const differ = (proposed: Proposal[], { released }: ProxiedVerdict): boolean =>
  proposed.length !== released.length ||
  proposed.some(
    ({ id, args }, index) => id !== released[index]?.id || (args || '{}') !== released[index].args,
  );

function wholeRelay({ filter }: RelayOptions): Relay {
  const usage: Usage = {};
  const hosted = new Set<string>();
  const compactions: string[] = [];
  let [reply, blocks, calls]: [JsonObject, JsonObject[], Proposal[]] = [{}, [], []];
  return {
    usage,
    hosted,
    compactions,
    push(event) {
      const counts = objectIn(event.usage);
      if (event.usage)
        Object.assign(usage, { input: inputTokens(counts), output: numberIn(counts.output_tokens) });
      if (!event.content) throw badReply('has no content');
      reply = event;
      blocks = objectsInReply(event.content, 'content').filter((block) => {
        noteHosted(block, hosted);
        compactions.push(...compactionIn(block));
        if (block.type !== 'text') return true;
        const run = filter.open();
        block.text = run.push(stringIn(block.text)) + run.flush();
        if (filter.replaces) delete block.citations;
        return !filter.replaces || block.text !== '';
      });
      return [];
    },
    end() {
      calls = blocks.filter(isCall).map((block) => proposalIn(block));
      return { events: [], calls: completeCalls(calls, CUT_OFF.includes(reply.stop_reason ?? null)) };
    },
    finish(verdict) {
      const text = noteOf(verdict);
      const released = verdict.released.map((call) => callBlock(call, readWire(call.args) ?? {}));
      const content = arrange<JsonObject>(
        blocks,
        (block) => block,
        text ? [{ type: 'text', text }] : [],
        released,
        differ(calls, verdict),
      );
      return [{ ...reply, content, stop_reason: stopReason(reply.stop_reason, verdict) }];
    },
  };
}

interface Block {
  start: JsonObject;
  /** Its events, when it is a call or comes after one. Until the verdicts, its place in the reply is not known. */
  buffered?: JsonObject[];
  run?: ReturnType<TextFilter['open']>;
  args: string;
  stopped?: boolean;
}

const deltaEvent = (index: Json, delta: JsonObject): JsonObject => ({
  type: 'content_block_delta',
  index,
  delta,
});

function madeBlock(start: JsonObject, delta: JsonObject): Block {
  const buffered = [
    { type: 'content_block_start', index: 0, content_block: start },
    deltaEvent(0, delta),
    { type: 'content_block_stop' },
  ];
  return { start, buffered, args: '' };
}

function streamRelay({ filter }: RelayOptions): Relay {
  const usage: Usage = {};
  const blocks = new Map<Json, Block>();
  const closing: JsonObject[] = [];
  const hosted = new Set<string>();
  const compactions: string[] = [];
  let proposals: Proposal[] = [];
  let [calls, stopped, spoke] = [0, false, false];

  const open = (event: JsonObject): Block => {
    const start = objectIn(event.content_block);
    if (event.index !== blocks.size) throw badReply('numbers its blocks out of order');
    if (isCall(start)) checkCallCount(++calls);
    noteHosted(start, hosted);
    const block: Block = {
      start,
      args: '',
      buffered: calls > 0 ? [] : undefined,
      run: start.type === 'text' ? filter.open() : undefined,
    };
    if (block.run) start.text = block.run.push(stringIn(start.text));
    spoke ||= block.run !== undefined && !block.buffered;
    blocks.set(event.index, block);
    return block;
  };

  const pushToBlock = (event: JsonObject): JsonObject[] => {
    const block = event.type === 'content_block_start' ? open(event) : blocks.get(event.index ?? null);
    if (!block || block.stopped) throw badReply('continues a block that is not open');
    const delta = objectIn(event.delta);
    compactions.push(...compactionIn(objectIn(event.content_block ?? delta)));
    let events = [event];
    if (delta.type === 'input_json_delta' && !HOSTED_BLOCK.test(stringIn(block.start.type))) {
      block.args += stringIn(delta.partial_json);
      events = [];
    } else if (delta.type === 'text_delta') {
      delta.text = block.run?.push(stringIn(delta.text)) ?? '';
      if (delta.text === '') events = [];
    } else if (delta.type === 'citations_delta' && filter.replaces) events = [];
    else if (event.type === 'content_block_stop') {
      block.stopped = true;
      const text = block.run?.flush();
      if (text) events.unshift(deltaEvent(event.index ?? null, { type: 'text_delta', text }));
    }
    block.buffered?.push(...events);
    return block.buffered ? [] : events;
  };

  return {
    usage,
    hosted,
    compactions,
    push(event) {
      const type = stringIn(event.type);
      if (event.content_block && type !== 'content_block_start') throw badReply('has a block out of place');
      if (type.startsWith('content_block_')) return pushToBlock(event);
      if (type === 'message_start') {
        const message = objectIn(event.message);
        if (objectsInReply(message.content, 'content').length > 0)
          throw badReply('starts with content of its own');
        if (message.usage) usage.input = inputTokens(objectIn(message.usage));
      } else if (type === 'message_delta' && event.usage) {
        const counts = objectIn(event.usage);
        Object.assign(usage, {
          input: Math.max(usage.input ?? 0, inputTokens(counts)),
          output: numberIn(counts.output_tokens),
        });
      } else if (ABOUT_TOOLS.test(type)) throw unjudgeable(type);
      if (type !== 'message_delta' && type !== 'message_stop') return [event];
      stopped ||= type === 'message_stop';
      closing.push(event);
      return [];
    },
    end() {
      const all = [...blocks.values()];
      const cutOff = closing.some(({ delta }) => CUT_OFF.includes(objectIn(delta).stop_reason ?? null));
      if (!stopped || (!cutOff && all.some((block) => !block.stopped)))
        throw badReply('ended before it was complete');
      const events = all.flatMap((block, index) =>
        block.stopped ? [] : pushToBlock({ type: 'content_block_stop', index }),
      );
      proposals = all.filter(({ start }) => isCall(start)).map(({ start, args }) => proposalIn(start, args));
      return { events, calls: completeCalls(proposals, cutOff) };
    },
    finish(verdict) {
      const buffered = [...blocks.values()].filter((block) => block.buffered);
      const text = noteOf(verdict);
      const note = text
        ? [madeBlock({ type: 'text', text: '' }, { type: 'text_delta', text: spoke ? `\n\n${text}` : text })]
        : [];
      const released = verdict.released.map((call) =>
        madeBlock(callBlock(call, {}), { type: 'input_json_delta', partial_json: call.args }),
      );
      const rest = arrange(buffered, ({ start }) => start, note, released, differ(proposals, verdict));
      for (const { delta } of closing.filter(({ type }) => type === 'message_delta'))
        objectIn(delta).stop_reason = stopReason(objectIn(delta).stop_reason, verdict);
      const first = blocks.size - buffered.length;
      return [
        ...rest.flatMap(
          (block, offset) => block.buffered?.map((event) => ({ ...event, index: first + offset })) ?? [],
        ),
        ...closing,
      ];
    },
  };
}

export const relayMessages = (options: RelayOptions): Relay =>
  (options.stream ? streamRelay : wholeRelay)(options);
