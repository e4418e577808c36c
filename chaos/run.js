import { setMaxListeners } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { check } from './checker.js';
import { runExperiment } from './experiment.js';
import { format, summarize } from './report.js';

const USAGE = `Usage: npm run chaos -- [options]

Runs calls through real processes while they are killed, frozen and cut off, and checks the promises.

  --full           10,000 calls and 108 faults, on Temporal's production server (set TEMPORAL_SERVER_DIR)
  --seed N         fixes the calls and the faults, though not how they interleave (default 1)
  --calls N        the least number of calls
  --rounds N       how many times every kind of fault strikes
  --without-claim  run a copy of the build with the ledger's claim taken out; the checker must fail
  --keep           keep the logs, databases and record.json even when the run passes
  --json           print the report as JSON instead of Markdown

Example: npm run chaos -- --seed 7 --rounds 2`;

const SHORT = { production: false, calls: 200, rounds: 1, agents: 16, aim_ms: 4000, rest_ms: 1000 };
const FULL = { production: true, calls: 10_000, rounds: 5, agents: 32, aim_ms: 6000, rest_ms: 2000 };

function readOptions() {
  const [flag, text] = [{ type: 'boolean', default: false }, { type: 'string' }];
  const options = { full: flag, 'without-claim': flag, keep: flag, json: flag, help: flag };
  const { values } = parseArgs({ options: { ...options, seed: text, calls: text, rounds: text } });
  const settings = { seed: 1, ...(values.full ? FULL : SHORT), without_claim: values['without-claim'] };
  for (const name of ['seed', 'calls', 'rounds'].filter((name) => name in values)) {
    if (!/^[1-9]\d{0,8}$/.test(values[name]))
      throw new Error(`--${name} must be a whole number above 0, not \`${values[name]}\``);
    settings[name] = Number(values[name]);
  }
  if (process.platform === 'win32') throw new Error('The harness needs SIGSTOP, which Windows lacks.');
  return { ...values, settings };
}

async function main({ settings, keep, json }) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'toolgate-chaos-'));
  // As root, Postgres runs as another user, who has to pass through.
  fs.chmodSync(folder, 0o711);
  const startedAt = Date.now();
  const say = (line) =>
    console.error(`${((Date.now() - startedAt) / 1000).toFixed(0).padStart(5)} s  ${line}`);

  const controller = new AbortController();
  const { signal } = controller;
  setMaxListeners(0, signal);
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(name, () => controller.abort(new Error(`Interrupted by ${name}.`)));
  const limitMs = (settings.rounds + 1) * 300_000 + settings.calls * 500;
  setTimeout(() => controller.abort(new Error(`The run did not end within ${limitMs / 1000} s.`)), limitMs);

  const stops = [];
  let passed = false;
  try {
    const record = await runExperiment(settings, {
      folder,
      signal,
      say,
      defer: (stop) => stops.unshift(stop),
    });
    fs.writeFileSync(join(folder, 'record.json'), JSON.stringify(record));
    const summary = summarize(record, check(record));
    console.log(json ? JSON.stringify(summary) : `\n${format(summary)}`);
    passed = summary.passed;
  } catch (error) {
    console.error(signal.aborted ? signal.reason.message : error);
  }
  controller.abort();
  for (const stop of stops) await Promise.resolve(stop()).catch((error) => console.error(error.message));
  if (passed && !keep) fs.rmSync(folder, { recursive: true, force: true });
  else console.error(`The logs, databases and record are in ${folder}`);
  return passed ? 0 : 1;
}

let options;
try {
  options = readOptions();
} catch (error) {
  console.error(`${error.message}\n\n${USAGE}`);
  process.exit(2);
}
if (options.help) console.log(USAGE);
else process.exit(await main(options));
