import { hashOf, type JsonObject } from '../policy/values/json.js';
import type { DiscoveredTool, Tool } from '../policy/policy.js';
import { callError } from '../policy/call/refusals.js';
import { getCall, untilFresh, type CallRow } from './calls/calls.js';
import type { Db } from './db.js';
import { endCall } from './calls/end-call.js';
import { raise } from './notices/notices.js';
import type { Store } from './store.js';

export interface ToolDescription {
  description: string;
  inputSchema: JsonObject;
  outputSchema?: JsonObject;
  title?: string;
  /** The server's own claims. They are hints for proposals, never permission. */
  annotations?: JsonObject;
}

export interface Sighting {
  name: string;
  origin: DiscoveredTool['origin'];
  server?: string;
  upstreamName?: string;
  definition: ToolDescription;
}

export interface CatalogueEntry extends Sighting {
  fingerprint: string;
  proposed?: ToolDescription;
  proposedFingerprint?: string;
  firstSeenAt: Date;
  goneAt?: Date;
}

export function listCatalogue(db: Db): Promise<CatalogueEntry[]> {
  return db.query(`select name, origin, server, upstream_name, definition, fingerprint, proposed, proposed_fingerprint,
                          first_seen_at, gone_at from catalogue order by name`);
}

export async function discoveredTools(db: Db): Promise<DiscoveredTool[]> {
  return (await listCatalogue(db))
    .filter(({ goneAt }) => !goneAt)
    .map(({ name, origin, server, upstreamName, definition, fingerprint, proposed }) => {
      // Any session can send a changed definition through the proxy, so there a change must not switch the tool off.
      return {
        ...definition,
        name,
        origin,
        server,
        upstreamName,
        fingerprint,
        held: origin === 'mcp' && proposed !== undefined,
      };
    });
}

function fingerprintOf({ server, upstreamName, definition }: Omit<Sighting, 'name' | 'origin'>): string {
  return hashOf([server, upstreamName, definition]);
}

/** Records tools as they were just seen. The first definition stands, and a changed one waits for an operator. Returns the names that changed. */
export function recordSightings(store: Store, sightings: Sighting[]): Promise<string[]> {
  return store.transact(async (tx) => {
    const changed: string[] = [];
    for (const { name, origin, server, upstreamName, definition } of sightings.toSorted((a, b) =>
      a.name < b.name ? -1 : 1,
    )) {
      const fingerprint = fingerprintOf({ server, upstreamName, definition });
      const values = [name, origin, server, upstreamName, JSON.stringify(definition), fingerprint];
      const added = await tx.query(
        `insert into catalogue (name, origin, server, upstream_name, definition, fingerprint) values ($1, $2, $3, $4, $5, $6)
         on conflict (name) do update set origin = $2, server = $3, upstream_name = $4, definition = $5, fingerprint = $6,
           proposed = null, proposed_fingerprint = null
         where $2 = 'mcp' and (catalogue.origin = 'proxy' or catalogue.server <> $3) returning name`,
        values,
      );
      const [moved] = await tx.query<{ held: boolean }>(
        `update catalogue set gone_at = null, proposed_fingerprint = nullif($4, fingerprint), proposed = case when fingerprint <> $4 then $3::json end
         where name = $1 and origin = $2 and (coalesce(proposed_fingerprint, fingerprint) <> $4 or gone_at is not null)
         returning proposed is not null as held`,
        [name, origin, JSON.stringify(definition), fingerprint],
      );
      if (added.length === 0 && !moved) continue;
      tx.audit({
        event: moved?.held ? 'tool_changed' : 'tool_discovered',
        tool: name,
        data: { origin, fingerprint },
      });
      if (moved?.held) changed.push(name);
      if (moved?.held)
        await raise(tx, {
          kind: 'tool_changed',
          message: `The definition of ${name} changed and waits for review.`,
          tool: name,
        });
      tx.announce('catalogue');
    }
    return changed;
  });
}

/** Marks the tools of `server` that it no longer lists. */
async function recordGone(store: Store, server: string, stillListed: string[]): Promise<void> {
  const text =
    'update catalogue set gone_at = now() where server = $1 and name <> all($2) and gone_at is null returning name';
  if ((await store.query(text, [server, stillListed])).length > 0) store.bus.announce('catalogue');
}

/** Records all that a server lists, writing only what is news. Returns the upstream names of the tools that are held. */
export async function recordListing(store: Store, server: string, sightings: Sighting[]): Promise<string[]> {
  const read = (): Promise<{ upstreamName: string; latest: string; held: boolean }[]> =>
    store.query(
      `select upstream_name, coalesce(proposed_fingerprint, fingerprint) as latest, proposed is not null as held
       from catalogue where server = $1 and gone_at is null`,
      [server],
    );
  const known = new Set((await read()).map(({ latest }) => latest));
  const news = sightings.filter((sighting) => !known.has(fingerprintOf(sighting)));
  if (news.length > 0) await recordSightings(store, news);
  const names = sightings.map(({ name }) => name);
  await recordGone(store, server, names);
  return (await read()).filter(({ held }) => held).map(({ upstreamName }) => upstreamName);
}

/** Ends the calls that wait for approval to use these tools: what people were shown is no longer what would run. */
export async function voidApprovals(
  store: Store,
  tools: Pick<Tool, 'name' | 'unavailable'>[],
): Promise<CallRow[]> {
  if (tools.length === 0) return [];
  const reasons = new Map(tools.map(({ name, unavailable }) => [name, unavailable]));
  const pending = await store.query<{ id: string }>(
    `select id from calls where state = 'pending_approval' and tool = any($1)`,
    [[...reasons.keys()]],
  );
  const voided: CallRow[] = [];
  for (const { id } of pending) {
    await untilFresh(async () => {
      const call = await getCall(store, id);
      if (call?.state !== 'pending_approval') return;
      const error = callError(
        'tool_disabled',
        `\`${call.tool}\` cannot be called: ${reasons.get(call.tool)}.`,
      );
      const changes = { error, rule: 'catalogue' };
      voided.push(await store.transact((tx) => endCall(tx, call, { state: 'denied', changes })));
    });
  }
  return voided;
}

/** Accepts just the definition that the operator saw. False when that is not the one waiting. */
export function acceptChange(
  store: Store,
  name: string,
  fingerprint: string,
  actor: string,
): Promise<boolean> {
  return store.transact(async (tx) => {
    const accepted = await tx.query(
      `update catalogue set definition = proposed, fingerprint = proposed_fingerprint, proposed = null, proposed_fingerprint = null
       where name = $1 and proposed_fingerprint = $2 returning name`,
      [name, fingerprint],
    );
    if (accepted.length === 0) return false;
    tx.audit({ event: 'tool_accepted', tool: name, actor, data: { fingerprint } });
    tx.announce('catalogue');
    return true;
  });
}
