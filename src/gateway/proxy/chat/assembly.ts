import type { Json, JsonObject } from '../../../policy/values/json.js';
import type { Proposal } from '../../../store/calls/proxied.js';
import { argumentText, checkCallCount, freeTextArguments, unjudgeable } from '../wire-calls.js';
import { isBlank, objectIn, readWire, stringIn, without } from '../wire-json.js';

export const isCallType = (type: Json | undefined): boolean =>
  !type || type === 'function' || type === 'custom';

/** A tool call, or a streamed piece of one. A custom tool's `args` are its free text, until `wholeArguments`. */
export function proposalIn(call: JsonObject): Proposal {
  if (!isCallType(call.type)) throw unjudgeable(call.type);
  const isCustom = call.type === 'custom' || (!call.type && !isBlank(call.custom));
  const { name, arguments: args, input } = objectIn(isCustom ? call.custom : call.function);
  const rest = {
    ...without(call, 'index', 'id', 'type', 'function'),
    ...(isCustom && { type: 'custom' }),
  };
  return {
    id: stringIn(call.id),
    name: stringIn(name),
    args: argumentText((isCustom ? input : args) ?? undefined),
    rest,
  };
}

export const wholeArguments = (type: Json | undefined, args: string): string =>
  type === 'custom' ? freeTextArguments(args) : args;

const isWhole = ({ args }: Proposal): boolean => args.trimEnd().endsWith('}') && readWire(args) !== undefined;

/**
 * Puts streamed tool calls together. OpenAI numbers them, but compatible servers give every call the same index,
 * or none, or repeat the id and name with each piece, so the id decides wherever there is one.
 */
export class Assembly {
  readonly #parts: { index?: number; call: Proposal }[] = [];

  get calls(): Proposal[] {
    return this.#parts.map(({ call }) => call);
  }

  add(fragment: JsonObject): void {
    const piece = proposalIn(fragment);
    const index = typeof fragment.index === 'number' ? fragment.index : undefined;
    const call = this.#continued(piece, index);
    if (!call) return checkCallCount(this.#parts.push({ index, call: piece }));
    call.id ||= piece.id;
    if (piece.name !== call.name) call.name += piece.name;
    call.args += piece.args;
    call.rest = { ...call.rest, ...piece.rest };
  }

  #continued({ id, name }: Proposal, index: number | undefined): Proposal | undefined {
    const here = this.#parts.filter((part) => index === undefined || part.index === index);
    const last = here.at(-1)?.call;
    if (id === '') return last && name !== '' && isWhole(last) ? undefined : last;
    const same = (name === '' ? [...this.#parts, ...here] : here).findLast(({ call }) => call.id === id);
    return same?.call ?? (last?.id === '' && !isWhole(last) ? last : undefined);
  }
}
