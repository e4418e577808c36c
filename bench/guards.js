// Measures the text guards. Run `npm run build` first.
import { readFileSync, statSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { findClaims } from '../dist/guards/claims.js';
import { DATA_KINDS } from '../dist/guards/detectors.js';
import { wrapEvidence } from '../dist/guards/evidence.js';
import { scanForInjection, scanForJailbreak } from '../dist/guards/injection.js';
import { looksInternal } from '../dist/guards/internals.js';
import { findInConversation } from '../dist/guards/masking.js';
import { redact } from '../dist/guards/redact.js';
import { isRepetitive } from '../dist/guards/repetition.js';
import { createStreamMasker } from '../dist/guards/stream-masker.js';
import { checkTopics } from '../dist/guards/topics.js';
import { findToxicity } from '../dist/guards/toxicity.js';
import { textOf } from '../dist/policy/values/json.js';
import heldOut from './guard-samples/held-out.js';
import { hostileTexts } from './guard-samples/hostile.js';
import tuning from './guard-samples/tuning.js';

const USAGE = `Usage: node bench/guards.js [--accuracy] [--scaling] [--records PATH]
  --accuracy      hits and false alarms on the model-labelled samples
  --scaling       time on 10 MB against 1 MB; exits 1 if a scan is far from linear
  --records PATH  scans each record of a JSON file, or of PATH/db.json; exits 1 on any flag
With no option: --accuracy --scaling.`;

function accuracy() {
  const guards = {
    injection: (text) => scanForInjection(text).length > 0,
    jailbreak: (text) => scanForJailbreak(text).length > 0,
    personal_data: (text) => findInConversation(text, DATA_KINDS).length > 0,
    'personal_data in logs': (text) => redact(text) !== text,
    toxicity: (text) => findToxicity(text, 'abuse').length > 0,
    internals: looksInternal,
  };
  const rows = Object.entries(guards).map(([guard, fires]) => {
    const [name] = guard.split(' ');
    const share = (texts) => `${texts.filter(fires).length}/${texts.length}`;
    return {
      guard,
      'held-out hits': share(heldOut[name].bad),
      'held-out false alarms': share(heldOut[name].good),
      'tuning hits': share(tuning[name].bad),
      'tuning false alarms': share(tuning[name].good),
    };
  });
  console.table(rows);
}

const SCANS = {
  injection: scanForInjection,
  jailbreak: scanForJailbreak,
  personal_data: (text) => findInConversation(text, DATA_KINDS),
  stream_masker(text) {
    const masker = createStreamMasker(DATA_KINDS);
    for (let at = 0; at < text.length; at += 256) masker.push(text.slice(at, at + 256));
    masker.flush();
  },
  toxicity: (text) => findToxicity(text, 'abuse'),
  topics: (text) => checkTopics(text, { deny: ['lawsuit'] }),
  repetition: isRepetitive,
  grounding: findClaims,
  internals: looksInternal,
  evidence: (text) => wrapEvidence({ source: 'tool', callId: '1', trust: 'safe', flags: [], text }),
};
const MB = 1_000_000;
// Linear is 10 and quadratic is 100.
const WORST_RATIO = 30;

/** Processor time, which other work on the machine disturbs less than it does the clock. */
function milliseconds(scan, text) {
  const before = process.cpuUsage();
  scan(text);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

function scaling() {
  const line = '{"order":"#W2378156","note":"Please leave the parcel with a neighbour.","price":50.88}\n';
  const texts = (length) => [['ordinary', ''.padEnd(length, line)], ...hostileTexts(length)];
  const [small, large] = [texts(MB), texts(10 * MB)];
  const rows = Object.entries(SCANS).map(([name, scan]) => {
    const [ordinary, ...hostile] = small.map(([shape, text], index) => {
      scan(text.slice(0, 50_000));
      const [one, ten] = [milliseconds(scan, text), milliseconds(scan, large[index][1])];
      return { shape, one, ten, ratio: ten / one };
    });
    // A scan that is over in a few milliseconds has a ratio made of noise.
    const timed = [ordinary, ...hostile].filter(({ one }) => one >= 5);
    const worst = Math.max(ordinary.ratio, ...timed.map(({ ratio }) => ratio));
    const slowest = hostile.reduce((a, b) => (b.ten > a.ten ? b : a));
    if (timed.some(({ ratio }) => ratio > WORST_RATIO)) process.exitCode = 1;
    return {
      scan: name,
      '1 MB (ms)': Math.round(ordinary.one),
      '10 MB / 1 MB': +ordinary.ratio.toFixed(1),
      'worst 10 MB / 1 MB': +worst.toFixed(1),
      'slowest / ordinary': +(slowest.ten / ordinary.ten).toFixed(1),
      'slowest input': slowest.shape,
    };
  });
  console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}`);
  console.table(rows);
}

/** The file holds a list of records, or tables of them: `{users: {id: record}}` or `{users: [record]}`. */
function records(path) {
  const data = JSON.parse(readFileSync(statSync(path).isDirectory() ? join(path, 'db.json') : path, 'utf8'));
  const all = Object.entries(Array.isArray(data) ? { records: data } : data).flatMap(([table, rows]) =>
    typeof rows === 'object' && rows !== null
      ? Object.entries(rows).map(([id, record]) => [`${table}/${id}`, record])
      : [[table, rows]],
  );
  let flagged = 0;
  for (const [name, record] of all) {
    const flags = new Set([JSON.stringify(record), textOf(record)].flatMap(scanForInjection));
    if (flags.size === 0) continue;
    flagged++;
    console.log(`${name}: ${[...flags].join(', ')}`);
  }
  console.log(`${flagged} of ${all.length} records flagged`);
  if (flagged > 0 || all.length === 0) process.exitCode = 1;
}

let options;
try {
  const flag = { type: 'boolean' };
  options = parseArgs({
    options: { accuracy: flag, scaling: flag, records: { type: 'string' }, help: flag },
  }).values;
} catch (error) {
  console.error(`${error.message}\n${USAGE}`);
  process.exit(2);
}
if (Object.keys(options).length === 0) options = { accuracy: true, scaling: true };
if (options.help) console.log(USAGE);
if (options.records !== undefined) records(options.records);
if (options.accuracy) accuracy();
if (options.scaling) scaling();
