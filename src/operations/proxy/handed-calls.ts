// A client reads a call by its own schema, and writes it back into its history as it read it.
import { convertArguments } from '../../policy/arguments/convert.js';
import { compileSchema } from '../../policy/arguments/json-schema.js';
import { offeredReader } from '../../policy/arguments/offered-schema.js';
import { asObject } from '../../policy/arguments/read.js';
import {
  canonicalJson,
  hashOf,
  isObject,
  own,
  type Json,
  type JsonObject,
} from '../../policy/values/json.js';
import { excerpt } from '../../policy/values/suggest.js';
import type { CallRow } from '../../store/calls/calls.js';
import { handedCall, handedCallsTo, type Proposal } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Gate } from '../gate.js';
import { offeredSchema, resolveName, type Offer } from './offered-tools.js';

type Call = Omit<Proposal, 'rest'>;

/** What ties a result to a call that was handed over. The id alone would not, since models reuse them. */
export function matchKeyOf({ id, name, args }: Call): string {
  const read = asObject(args);
  return hashOf([id, name, read.ok ? read.args : args]);
}

/** `judged`, with null for each field that the model sent and it lacks. */
function withNulls(judged: Json, sent: Json | undefined): Json {
  if (Array.isArray(judged) && Array.isArray(sent))
    return judged.map((item, index) => withNulls(item, sent[index]));
  if (!isObject(judged) || !isObject(sent)) return judged;
  const keys = new Set([...Object.keys(sent), ...Object.keys(judged)]);
  return Object.fromEntries(
    [...keys].map((key) => [key, withNulls(own(judged, key) ?? null, own(sent, key))]),
  );
}

function withoutNulls(value: Json): Json {
  if (Array.isArray(value)) return value.map(withoutNulls);
  if (!isObject(value)) return value;
  const entries = Object.entries(value).filter(([, item]) => item !== null);
  return Object.fromEntries(entries.map(([key, item]) => [key, withoutNulls(item)]));
}

/** The text of the judged arguments for the client. A strict schema has no optional fields: it wants null for one left out. */
export function argumentsFor(sentText: string, judged: JsonObject, schema: JsonObject | undefined): string {
  const sent = asObject(sentText);
  if (!sent.ok || sentText.trim() === '') return JSON.stringify(judged);
  const asSent = canonicalJson(sent.args);
  if (asSent === canonicalJson(judged)) return sentText;
  const filled = withNulls(judged, sent.args);
  const lacksFields = canonicalJson(filled) !== canonicalJson(judged);
  const mismatches = lacksFields && schema && offeredReader(schema) && compileSchema(schema);
  if (!mismatches || mismatches(filled).length >= mismatches(judged).length) return JSON.stringify(judged);
  return canonicalJson(filled) === asSent ? sentText : JSON.stringify(filled);
}

/** The call that a result answers, or why there is none. The history may have gained defaults, and gained or lost nulls. */
export async function callAnswered(
  { store, policies }: Gate,
  session: Session,
  reported: Call,
  offers: Offer[],
): Promise<{ call?: CallRow; reason?: string }> {
  const exact = await handedCall(store, session, matchKeyOf(reported));
  if (exact?.state === 'released') return { call: exact };
  const tool = excerpt(resolveName(policies.current, reported.name), 128);
  const sameId = (await handedCallsTo(store, session, tool)).filter(
    ({ args, matchKey }) => matchKey === matchKeyOf({ ...reported, args: JSON.stringify(args ?? {}) }),
  );
  const schema = offeredSchema(offers, reported.name) ?? {};
  const asRead = (args: JsonObject): string =>
    canonicalJson(withoutNulls(convertArguments(args, schema, true)));
  const written = asObject(reported.args);
  const call = (written.ok && sameId.find(({ args = {} }) => asRead(args) === asRead(written.args))) || exact;
  if (call) return { call };
  return {
    reason:
      sameId.length > 0
        ? 'The arguments in the history are not those that were released.'
        : 'No call with this id and name was released to this session.',
  };
}
