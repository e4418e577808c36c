import { availableParallelism, totalmem } from 'node:os';

const SHOWN = 5;

function tally(items, keyOf) {
  const counts = {};
  for (const item of items) counts[keyOf(item)] = (counts[keyOf(item)] ?? 0) + 1;
  return Object.fromEntries(Object.entries(counts).sort(([, left], [, right]) => right - left));
}

/** For a server, work is any open call. For a Toolgate process or the target, it must be in that one's hands. */
function hitWork({ victim, aimed, effectInHand, openRequests, at }, calls) {
  if (aimed || effectInHand || openRequests > 0) return true;
  const isServer = victim === 'temporal' || victim === 'postgres';
  return (
    isServer && calls.some(({ createdAt, finishedAt }) => createdAt <= at && at < (finishedAt ?? Infinity))
  );
}

export function summarize({ settings, seconds, driver, target, ledger, faults, crashes }, breaches) {
  const ran = new Set(target.effects.map(({ key }) => key));
  const doubted = ledger.audit.filter(({ event }) => event === 'in_doubt');
  const rows = (wanted) => ledger.audit.filter(wanted).length;
  const kinds = [...new Set(faults.map(({ kind }) => kind))].sort().map((kind) => {
    const those = faults.filter((fault) => fault.kind === kind);
    const hit = those.filter((fault) => hitWork(fault, ledger.calls)).length;
    return [
      kind,
      {
        injected: those.length,
        hit_work: hit,
        effect_in_hand: those.filter((one) => one.effectInHand).length,
      },
    ];
  });
  return {
    passed: Object.values(breaches).every(({ length }) => length === 0),
    settings,
    machine: {
      cores: availableParallelism(),
      memory_gib: Math.round(totalmem() / 2 ** 30),
      node: process.version,
    },
    seconds,
    totals: {
      calls_sent: driver.requests.length,
      calls_in_ledger: ledger.calls.length,
      faults: faults.length,
      effects: target.effects.length,
      undos: target.undos.length,
      votes: driver.votes.length,
      edits: rows(({ event }) => event === 'edited'),
      joined_retries: ledger.joins.length,
      rollbacks: ledger.rollbacks.length,
      audit_rows: ledger.audit.length,
      server_crashes: crashes.filter(({ toolgate }) => !toolgate).length,
    },
    statuses: tally(ledger.calls, ({ state }) => state),
    denials: tally(
      ledger.calls.filter(({ state }) => state === 'denied'),
      ({ code }) => code,
    ),
    recoveries: {
      claimed_again: ledger.calls.filter(({ attempt }) => attempt > 1).length,
      reconciled: rows(({ data }) => data.reconciled),
      ever_in_doubt: doubted.length,
      in_doubt_with_effect: doubted.filter(({ call }) => ran.has(call)).length,
      settled_by_operator: rows(({ event }) => event === 'settled'),
      reported_late: rows(({ data }) => data.late),
      undos_in_doubt: rows(({ event }) => event === 'undo_in_doubt'),
    },
    moments: tally(faults, ({ aimed, moment }) => (aimed ? moment : 'none')),
    faults: Object.fromEntries(kinds),
    breaches,
  };
}

export function format({ passed, seconds, faults, breaches, ...summary }) {
  const pairs = (counts) =>
    Object.entries(counts)
      .map(([name, value]) => `${name} ${value}`)
      .join(', ');
  const sections = ['settings', 'machine', 'totals', 'statuses', 'denials', 'recoveries', 'moments'];
  return [
    ...sections.map((name) => `${name.padEnd(11)} ${pairs(summary[name])}`),
    '',
    'fault              injected  hit work  effect in hand',
    ...Object.entries(faults).map(
      ([kind, counts]) =>
        kind.padEnd(17) +
        [10, 10, 16].map((width, at) => String(Object.values(counts)[at]).padStart(width)).join(''),
    ),
    '',
    ...Object.entries(breaches).flatMap(([name, lines]) => [
      lines.length === 0 ? `ok    ${name}` : `FAIL  ${name} (${lines.length})`,
      ...lines.slice(0, SHOWN).map((line) => `        ${line}`),
    ]),
    '',
    `${passed ? 'Passed' : 'Failed'} in ${seconds} s.`,
  ].join('\n');
}
