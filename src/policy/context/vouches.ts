import { leavesOf, own, type Json } from '../values/json.js';
import type { Tool } from '../policy.js';
import { scopeFor, type ScopeInput } from './scope.js';
import { foldAscii, isAddress } from './tokens.js';

/** Values, by the name of their set. */
export type Sets = Record<string, string[]>;
/** What `vouched()` answered: by set, then by value. */
export type Vouched = Record<string, Record<string, boolean>>;

/** One call's values past these are not vouched for. */
const MAX_VALUES = 10_000;

/** The form in which a set holds a value. Case matters, except in an email address. */
export const memberOf = (value: string): string => (isAddress(value) ? foldAscii(value) : value);

/** The texts and numbers in a value, as text. */
export function textsIn(value: Json): string[] {
  return leavesOf(value).flatMap((leaf) =>
    typeof leaf.value === 'number' || (typeof leaf.value === 'string' && leaf.value !== '')
      ? String(leaf.value)
      : [],
  );
}

/** What a call's result vouches for, planted or not. A set that cannot be evaluated gets nothing, and a line in `problems`. */
export function vouchedBy(
  tool: Tool,
  result: Json,
  input: Pick<ScopeInput, 'caller' | 'args' | 'now'>,
): { sets: Sets; problems: string[] } {
  const scope = scopeFor({ ...input, values: { result } }, tool);
  const problems: string[] = [];
  const sets = tool.vouches.map(([name, expression]): [string, string[]] => {
    const found = expression.evaluate(scope);
    if (!found.ok) problems.push(`vouches.${name} cannot be evaluated: ${found.problem}`);
    const values = found.ok ? [...new Set(textsIn(found.value))] : [];
    if (values.length > MAX_VALUES)
      problems.push(`vouches.${name} keeps only its first ${MAX_VALUES} values`);
    return [name, values.slice(0, MAX_VALUES)];
  });
  return { sets: Object.fromEntries(sets), problems };
}

/** The sets with only the values that `keep` accepts. */
export function filtered(sets: Sets, keep: (value: string) => boolean): Sets {
  return Object.fromEntries(Object.entries(sets).map(([name, values]) => [name, values.filter(keep)]));
}

/** The answer to each question in `asked`. */
export function answersTo(asked: Sets, has: (member: string, set: string) => boolean): Vouched {
  const answers = (set: string, values: string[]): Record<string, boolean> =>
    Object.fromEntries(values.map((value) => [value, has(memberOf(value), set)]));
  return Object.fromEntries(Object.entries(asked).map(([set, values]) => [set, answers(set, values)]));
}

/** The answers that sets in memory give. */
export function answersFrom(vouched: Sets, asked: Sets): Vouched {
  const members = new Map(Object.keys(asked).map((set) => [set, new Set(own(vouched, set)?.map(memberOf))]));
  return answersTo(asked, (member, set) => members.get(set)?.has(member) ?? false);
}

export function joinAnswers(earlier: Vouched = {}, later: Vouched): Vouched {
  const joined = Object.entries(later).map(
    ([set, answers]) => [set, { ...own(earlier, set), ...answers }] as const,
  );
  return { ...earlier, ...Object.fromEntries(joined) };
}

/** Answers `vouched()` from what has been looked up, and collects the questions that it cannot answer. */
export class VouchedAnswers {
  readonly #open = new Map<string, Set<string>>();

  constructor(private readonly known?: Vouched) {}

  /** An error, not false: CEL carries on past one, so a single pass collects every value that matters. */
  readonly ask = (value: string, set: string): boolean => {
    const answer = own(own(this.known, set), value);
    if (answer !== undefined) return answer;
    this.#open.set(set, (this.#open.get(set) ?? new Set<string>()).add(value));
    throw new Error('not looked up');
  };

  get open(): Sets | undefined {
    if (this.#open.size === 0) return undefined;
    return Object.fromEntries([...this.#open].map(([set, values]) => [set, [...values]]));
  }
}
