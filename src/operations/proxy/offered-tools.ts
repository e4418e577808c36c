import { offeredReader } from '../../policy/arguments/offered-schema.js';
import { usableTools } from '../../policy/decide/grants.js';
import { hashOf, type JsonObject } from '../../policy/values/json.js';
import { toolName } from '../../policy/manifest/tool.js';
import type { Policy } from '../../policy/policy.js';
import { recordSightings, type Sighting } from '../../store/catalogue.js';
import { catalogued, reserveSightings } from '../../store/calls/proxied.js';
import type { Session } from '../../store/sessions/sessions.js';
import type { Gate } from '../gate.js';
import { keyOf, memory } from './cache.js';

/** A tool that a client offers its model. */
export interface Offer {
  name: string;
  description: string;
  inputSchema: JsonObject;
}

const MOST_SIGHTINGS = { each: 200, all: 1000 };
const MAX_DEFINITION_LENGTH = 64 * 1024;

const aliasTables = new WeakMap<Policy, Map<string, string>>();
const seenLists = memory<true>();

/** The name that policy knows a client's tool by. Only a declared alias changes it: no prefix is guessed. */
export function resolveName(policy: Policy, name: string): string {
  const aliases =
    aliasTables.get(policy) ??
    new Map([...policy.tools.values()].flatMap((tool) => tool.aliases.map((alias) => [alias, tool.name])));
  aliasTables.set(policy, aliases);
  return aliases.get(name) ?? name;
}

export function mayOffer(policy: Policy, session: Session, name: string): boolean {
  return usableTools(policy, session, [resolveName(policy, name)]).length > 0;
}

/** Whether the session may call any tool whose name, or alias, starts with `toolset` and a dot. */
export function mayOfferToolset(policy: Policy, session: Session, toolset: string): boolean {
  return usableTools(policy, session).some(({ name, aliases }) =>
    [name, ...aliases].some((one) => one.startsWith(`${toolset}.`)),
  );
}

/** The schema that this request gives a tool, unless it is too long to keep with a call. */
export function offeredSchema(offers: Offer[], name: string): JsonObject | undefined {
  const schema = offers.findLast((offer) => offer.name === name)?.inputSchema;
  return schema && JSON.stringify(schema).length <= MAX_DEFINITION_LENGTH ? schema : undefined;
}

/** False when the catalogue had no room for some of them. */
async function record({ store, policies, log }: Gate, session: Session, offers: Offer[]): Promise<boolean> {
  const sightings = new Map<string, Sighting>();
  for (const { name, ...definition } of offers) {
    const fits =
      toolName.safeParse(name).success && JSON.stringify(definition).length <= MAX_DEFINITION_LENGTH;
    if (fits && resolveName(policies.current, name) === name)
      sightings.set(name, { name, origin: 'proxy', definition });
  }
  const known = await catalogued(store, [...sightings.keys()]);
  const changed: Sighting[] = [];
  for (const { name, origin, fingerprint, proposedFingerprint } of known) {
    const sighting = sightings.get(name);
    sightings.delete(name);
    // One change waits at a time, or a client that varies a description would raise an alert with every request.
    if (!sighting || origin !== 'proxy' || proposedFingerprint) continue;
    if (fingerprint !== hashOf([undefined, undefined, sighting.definition])) changed.push(sighting);
  }

  // On record, a broken schema would disable the name for every other client.
  for (const [name, { definition }] of sightings)
    if (!policies.current.tools.has(name) && !offeredReader(definition.inputSchema)) sightings.delete(name);
  const names = [...sightings.keys()];
  const room =
    names.length > 0
      ? await store.transact((tx) => reserveSightings(tx, session, names, MOST_SIGHTINGS))
      : new Set();
  const news = [...changed, ...[...sightings.values()].filter(({ name }) => room.has(name))];
  if (news.length > 0) await recordSightings(store, news);
  // Another gateway may have recorded one a moment ago.
  if (news.length > 0 || known.some(({ name }) => !policies.current.tools.has(name)))
    await policies.refresh();
  if (room.size < names.length)
    log.warn(
      { session_id: session.id, tools: names.length - room.size },
      'the catalogue takes no more proxied tools; declare them in the manifest',
    );
  return room.size === names.length;
}

/** Puts the offered tools in the catalogue. A list that this gateway has seen before costs no query. */
export async function recordOffers(gate: Gate, session: Session, offers: Offer[]): Promise<void> {
  if (offers.length === 0) return;
  const seen = seenLists(gate);
  const forAll = keyOf(offers);
  const forPrincipal = `${forAll} ${session.principal.id}`;
  if (seen.get(forAll) ?? seen.get(forPrincipal)) return;
  seen.set((await record(gate, session, offers)) ? forAll : forPrincipal, true);
}
