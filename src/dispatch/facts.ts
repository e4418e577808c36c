import { rowsIn } from '../policy/actions/traits.js';
import { LookupError } from '../policy/decide/judge.js';
import type { Fact } from '../policy/policy.js';
import { own, type Json, type JsonObject } from '../policy/values/json.js';
import { saysGone, outageIn, problemOf } from '../tools/outcome.js';
import type { CallScope } from './checked.js';
import type { Dispatcher } from './credentials.js';
import { askFact } from './dispatch.js';

function oneOrMany({ name, many, action }: Fact, value: Json): Json {
  const { rows, partial } = rowsIn(action, value) ?? {};
  if (!rows) return value;
  // Either would let a rule pass on rows that it never saw.
  if (partial) throw new LookupError(`facts.${name}`, 'the query gave more than `max_rows` rows');
  if (!many && rows.length > 1)
    throw new LookupError(`facts.${name}`, 'the query gave several rows; narrow it, or set `many: true`');
  return many ? rows : (rows[0] ?? null);
}

/** Looks up the facts among `names` in parallel, each once and after those that it reads. Throws a `LookupError`. */
export async function lookUpFacts(
  deps: Dispatcher,
  callScope: CallScope,
  names: Iterable<string>,
  known: JsonObject = {},
): Promise<JsonObject> {
  const started = new Map<string, Promise<Json>>();

  const fetchFact = async (fact: Fact): Promise<Json> => {
    const facts = await all(fact.needs);
    const outcome = await askFact(deps, callScope, fact, facts);
    if (outcome.kind === 'done') return oneOrMany(fact, outcome.value);
    const { args, after } = callScope;
    if (after?.mayBeGone.includes(fact.name) && saysGone(outcome)) return null;
    // With no key to look it up by, there is no such record.
    const keyless =
      Object.values(facts).includes(null) || fact.args.some((name) => (own(args, name) ?? null) === null);
    if (outcome.kind === 'failed' && outcome.unsent && keyless) return null;
    throw new LookupError(`facts.${fact.name}`, problemOf(outcome), outageIn(outcome));
  };

  const all = async (wanted: Iterable<string>): Promise<JsonObject> => {
    const entries = [...wanted]
      .flatMap((name) => callScope.policy.facts.get(name) ?? [])
      .map(async (fact): Promise<[string, Json]> => {
        const given = own(known, fact.name);
        const value =
          started.get(fact.name) ?? (given === undefined ? fetchFact(fact) : Promise.resolve(given));
        started.set(fact.name, value);
        return [fact.name, await value];
      });
    return Object.fromEntries(await Promise.all(entries));
  };

  // All of them end before the step does, so that none is still out after its slot is free.
  await all(names).finally(() => Promise.allSettled(started.values()));
  return all([...started.keys()]);
}
