import { setMaxListeners } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { check } from './checker.js';
import { runExperiment } from './experiment.js';
import { WITHOUT } from './product.js';
import { format, summarize } from './report.js';
import { FULL, SHORT } from './schedule.js';

const USAGE = `Usage: npm run chaos -- [options]

Runs calls through real processes while they are killed, frozen and cut off, and checks the promises.

  --full              20,000 calls and over 200 faults, on Temporal's production server (set TEMPORAL_SERVER_DIR)
  --production        the short run, on that server
  --seed N            fixes the calls and the faults, though not how they interleave (default 1)
  --calls N           the least number of calls
  --rounds N          how many times every kind of fault strikes
  --keep              keep the logs, databases and record.json even when the run passes
  --json              print the report as JSON instead of Markdown

Each of these runs a copy of the build with a safeguard taken out, and the checker must fail:

  --without-claim     the ledger never marks a call as executing
  --without-switches  a kill switch stops only new calls
  --without-targets   a call is not bound to its target
  --without-waiting   an approved call does not wait for a fact or a preview
  --without-look      an undo does not look for later changes

Example: npm run chaos -- --seed 7 --rounds 2`;

function readOptions() {
  const [flag, text] = [{ type: 'boolean', default: false }, { type: 'string' }];
  const options = { full: flag, production: flag, keep: flag, json: flag, help: flag };
  for (const safeguard of Object.keys(WITHOUT)) options[`without-${safeguard}`] = flag;
  const { values } = parseArgs({ options: { ...options, seed: text, calls: text, rounds: text } });
  const without = Object.keys(WITHOUT).filter((safeguard) => values[`without-${safeguard}`]);
  const settings = { seed: 1, ...(values.full ? FULL : SHORT), without };
  settings.production ||= values.production;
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
