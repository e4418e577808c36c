import { joinGuards } from '../arguments/guards.js';
import { matches } from '../decide/grants.js';
import { canonicalJson, isObject, type Json, type JsonObject } from '../values/json.js';
import type { Path, Problem } from '../manifest/problems.js';
import type { ToolSpec } from '../manifest/tool.js';
import { Findings } from './names.js';
import { isPattern } from './patterns.js';
import type { Entry } from './tool.js';

/** One of the entries that speak of a tool: by its name, or by a pattern. */
type Layer = Pick<Entry, 'spec' | 'written' | 'path' | 'isPack'>;

const LISTS = ['authorization', 'constraints', 'required_scope'] as const;
const ADDING = new Set<string>([...LISTS, 'guards']);

const closeness = ({ spec: { name } }: Layer): number => (isPattern(name) ? name.length : 1000);

/** The exact name, then the longer pattern. Between equals, what a person wrote comes before a pack. */
const byRank = (left: Layer, right: Layer): number =>
  closeness(right) - closeness(left) || Number(left.isPack ?? false) - Number(right.isPack ?? false);

const placeIn = ({ path }: Layer, rest: Path): Path => [...path, ...rest];

/** A map is not joined with another, so `approval: { timeout }` would drop a pattern's `approvers` unnoticed. */
function keysLost(loser: Json | undefined, winner: Json | undefined): string[] {
  return isObject(loser) && isObject(winner)
    ? Object.keys(loser).filter((key) => !Object.hasOwn(winner, key))
    : [];
}

function checkRivals(name: string, key: string, [winner, ...others]: Layer[], findings: Findings): void {
  if (!winner) return;
  for (const other of others) {
    if (canonicalJson(other.written[key]) === canonicalJson(winner.written[key])) continue;
    if (byRank(winner, other) === 0) {
      const rival = winner.spec.name === other.spec.name ? 'another entry' : `\`${winner.spec.name}\``;
      findings.problem(placeIn(other, [key]), `${rival} also sets \`${key}\` for \`${name}\`; keep one`);
    } else if (winner.isPack && !other.isPack) {
      findings.warning(
        placeIn(other, [key]),
        `this \`${key}\` does not reach \`${name}\`, for which a pack sets one; give that tool an entry of its own`,
      );
    } else {
      const lost = keysLost(other.written[key], winner.written[key]);
      if (lost.length > 0 && !other.isPack)
        findings.warning(
          placeIn(winner, [key]),
          `for \`${name}\` this replaces the whole \`${key}\` of \`${other.spec.name}\`; repeat ${lost.map((one) => `\`${one}\``).join(', ')} here if it should hold`,
        );
    }
  }
}

/** `base`, with what the other layers say of its tool. A layer that stands alone is returned as it is. */
export function layered(base: Entry, others: Layer[]): Entry {
  const { name } = base.spec;
  const layers = [base, ...others.filter(({ spec }) => matches(spec.name, name))].sort(byRank);
  if (layers.length === 1) return base;
  const setting = (key: string): Layer[] => layers.filter(({ written }) => Object.hasOwn(written, key));

  const findings = new Findings();
  const spec: Record<string, unknown> = { ...base.spec };
  const written: JsonObject = { ...base.written };
  for (const key of new Set(layers.flatMap((layer) => Object.keys(layer.written)))) {
    const all = setting(key);
    const [first] = all;
    if (key === 'name' || !first) continue;
    const values = all.map((layer) => layer.spec[key as keyof ToolSpec]);
    if (!ADDING.has(key)) checkRivals(name, key, all, findings);
    if (!ADDING.has(key) || all.length === 1) {
      [spec[key], written[key]] = [values[0], first.written[key] ?? null];
      continue;
    }
    spec[key] = key === 'guards' ? joinGuards(all.map((layer) => layer.spec.guards ?? {})) : values.flat();
    written[key] = all.flatMap((layer) => layer.written[key] ?? []);
  }

  const relocate = (rest: Path): Path => {
    const [key = '', step, ...deeper] = rest;
    const list = LISTS.find((one) => one === key);
    let index = Number(step);
    for (const layer of setting(String(key))) {
      const length = list ? (layer.spec[list]?.length ?? 0) : 0;
      if (list && index >= length) index -= length;
      else if (list && step !== undefined) return placeIn(layer, [key, index, ...deeper]);
      else if (key !== 'guards' || step === undefined || Object.hasOwn(layer.spec.guards ?? {}, step))
        return placeIn(layer, rest);
    }
    return placeIn(base, rest);
  };
  const seen = spec.run ? undefined : base.seen;
  return { ...base, spec: spec as ToolSpec, seen, written, path: ['layered', name], relocate, findings };
}

/** Moves a problem with a layered entry to the layer that it is about. */
export function relocated(problem: Problem, entries: Entry[]): Problem {
  const [first, name, ...rest] = problem.path;
  const entry = first === 'layered' ? entries.find(({ spec }) => spec.name === name) : undefined;
  return entry?.relocate ? { ...problem, path: entry.relocate(rest) } : problem;
}
