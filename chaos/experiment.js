// One run from start to end: traffic under faults, a calm in which everything must finish, and the record.
import { EventEmitter } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from './client.js';
import { startCluster } from './cluster.js';
import { createDriver } from './driver.js';
import { countOpen, readLedger, readTarget } from './evidence.js';
import { runFaults } from './faults.js';
import { deployManifest } from './manifest.js';
import { copyProduct } from './product.js';
import { RESTORING, WRITES } from './rules.js';
import { scheduleFaults } from './schedule.js';
import { startTarget } from './target.js';
import { planSession } from './workload.js';

/** After the last fault has healed, whatever is still open after this long is stuck. */
const CALM_MS = 180_000;
/** In a short run, switches and outages can stop every call to one tool. Traffic goes on for it, by at most this many calls. */
const MAKE_UP_CALLS = 400;

function everyToolWorked({ requests, answers, rollbacks }) {
  const succeeded = new Set(answers.filter(({ status }) => status === 'succeeded').map(({ ref }) => ref));
  const tools = new Set(requests.filter(({ ref }) => succeeded.has(ref)).map(({ tool }) => tool));
  const refs = new Map(answers.map(({ call, ref }) => [call, ref]));
  const undone = new Set(rollbacks.flatMap(({ report }) => report?.undone ?? []).map((id) => refs.get(id)));
  const rolledBack = new Set(rollbacks.map(({ session }) => session));
  return (
    WRITES.every((tool) => tools.has(tool)) &&
    requests.some(({ tool, ref }) => tool === RESTORING && undone.has(ref)) &&
    requests.some(({ changed, session }) => changed && rolledBack.has(session))
  );
}

function describe({ action, name, style, subject, peers, aimed, moment, ms }) {
  const how = [style ?? subject, peers?.join('+')].filter(Boolean).join(' of ');
  return `${action} ${name}${how && ` (${how})`} for ${ms / 1000} s${aimed ? `, at ${moment}` : ''}`;
}

export async function runExperiment(settings, { folder, signal, defer, say }) {
  const { seed, calls, rounds, agents, production, aim_ms: aimMs, rest_ms: restMs } = settings;
  const startedAt = Date.now();
  const moments = new EventEmitter();
  const onMoment = (moment, sender) => moments.emit(moment, sender);
  const target = await startTarget(onMoment);
  defer(target.stop);
  const cli = copyProduct(folder, settings.without);
  const manifest = deployManifest(folder);
  const cluster = await startCluster({
    folder,
    cli,
    manifest: manifest.file,
    production,
    targetPorts: target.ports,
    onMoment,
    defer,
  });
  const client = createClient(cluster.gateways, signal);
  defer(client.close);
  const driver = await createDriver(client, cluster.adminToken, target);
  const sent = () => driver.record.requests.length;

  const faults = [];
  const following = [];
  let [enough, sessions] = [Infinity, 0];
  const striking = runFaults(scheduleFaults(seed, rounds), {
    ...{ moments, cluster, target, manifest, client, driver, signal, aimMs, restMs },
    progress: () => sent() / calls,
    onFault: (fault) =>
      say(`${String(sent()).padStart(6)} calls  fault ${faults.push(fault)}: ${describe(fault)}`),
  }).then(() => (enough = Math.max(sent(), calls)));
  const wantsMore = () =>
    sent() < enough || (sent() < enough + MAKE_UP_CALLS && !everyToolWorked(driver.record));
  const traffic = Array.from({ length: agents }, async () => {
    while (wantsMore()) {
      const { done } = await driver.play(planSession(seed, sessions++));
      following.push(done);
      // It is awaited below; until then a failure must not count as unhandled.
      done.catch(() => undefined);
    }
  });
  await Promise.all([striking, Promise.race(traffic)]);

  say('Every fault has healed. Waiting for open calls to end.');
  const deadline = Date.now() + CALM_MS;
  const answered = Promise.all(traffic).then(() => Promise.all(following));
  await Promise.race([answered, sleep(CALM_MS, undefined, { signal })]);
  while (Date.now() < deadline && (await countOpen(cluster.databaseUrl)) > 0)
    await sleep(500, undefined, { signal });
  await Promise.all(Object.values(cluster.processes).map(({ ready }) => ready()));

  return {
    settings,
    chain: await cluster.verifyAudit(),
    ledger: await readLedger(cluster.databaseUrl),
    target: await readTarget(target.record, cluster.databaseUrl),
    driver: driver.record,
    moves: manifest.moves,
    crashes: cluster.crashes,
    faults,
    seconds: Math.round((Date.now() - startedAt) / 1000),
  };
}
