import { availableParallelism, totalmem } from 'node:os';
import { SITES } from './rules.js';

const SHOWN = 5;

function tally(items, keyOf) {
  const counts = {};
  for (const item of items) counts[keyOf(item)] = (counts[keyOf(item)] ?? 0) + 1;
  return Object.fromEntries(Object.entries(counts).sort(([, left], [, right]) => right - left));
}

/** For a server, work is any open call. For a Toolgate process or the target, it must be in that one's hands. */
function hitWork({ victim, aimed, effectInHand, openRequests, at }, calls) {
  if (aimed || effectInHand || openRequests > 0) return true;
  const isServer = ['temporal', 'postgres', 'pgbouncer'].includes(victim);
  return (
    isServer && calls.some(({ createdAt, finishedAt }) => createdAt <= at && at < (finishedAt ?? Infinity))
  );
}

export function summarize({ settings, seconds, driver, target, ledger, moves, faults, crashes }, breaches) {
  const ran = new Set(target.effects.map(({ key }) => key));
  const doubted = ledger.audit.filter(({ event }) => event === 'in_doubt');
  const rows = (wanted) => ledger.audit.filter(wanted).length;
  const approved = new Set(ledger.audit.filter(({ event }) => event === 'approved').map(({ call }) => call));
  const delayed = new Set(ledger.audit.filter(({ event }) => event === 'delayed').map(({ call }) => call));
  const siteAt = (time) => moves.findLast(({ at }) => at <= time)?.site ?? SITES[0];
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
      changes_by_a_person: target.changes.length,
      votes: driver.votes.length,
      edits: rows(({ event }) => event === 'edited'),
      joined_retries: ledger.joins.length,
      rollbacks: ledger.rollbacks.length,
      switches: driver.switches.length,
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
      approved_delayed_and_run: [...approved].filter((call) => delayed.has(call) && ran.has(call)).length,
      asked_again_after_a_move: rows(({ event }) => event === 'target_moved'),
      undos_at_the_earlier_site: target.undos.filter(({ site, at }) => site !== siteAt(at)).length,
      undos_left_for_a_later_change: rows(({ event }) => event === 'undo_left'),
      undos_in_doubt: rows(({ event }) => event === 'undo_in_doubt'),
    },
    moments: tally(faults, ({ aimed, moment }) => (aimed ? moment : 'unaimed')),
    faults: Object.fromEntries(kinds),
    breaches,
  };
}

function table(head, rows) {
  const widths = head.map((_, at) => Math.max(...[head, ...rows].map((row) => String(row[at]).length)));
  const line = (row) => `| ${row.map((cell, at) => String(cell).padEnd(widths[at])).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

function listed(counts) {
  return Object.entries(counts)
    .map(([name, count]) => `${count.toLocaleString('en')} ${name.replaceAll('_', ' ')}`)
    .join(', ');
}

/** Markdown, which reads well in a terminal and can go into a page as it is. */
export function format({ passed, settings, machine, seconds, faults, breaches, ...summary }) {
  const server = settings.production ? 'production' : 'development';
  const checks = Object.entries(breaches);
  return [
    `${passed ? 'Passed' : 'FAILED'} in ${seconds} s with seed ${settings.seed}, on Temporal's ${server} server, ` +
      `${machine.cores} cores, ${machine.memory_gib} GiB and Node ${machine.node}.`,
    table(
      ['Figure', 'Count'],
      Object.entries({ ...summary.totals, ...summary.recoveries }).map(([name, count]) => [
        name.replaceAll('_', ' '),
        count.toLocaleString('en'),
      ]),
    ),
    `- Statuses at the end: ${listed(summary.statuses)}.\n- Denials: ${listed(summary.denials)}.\n` +
      `- Moments at which faults struck: ${listed(summary.moments)}.`,
    table(
      ['Fault', 'Injected', 'Hit work in flight', 'With an effect in hand'],
      Object.entries(faults).map(([kind, counts]) => [kind, ...Object.values(counts)]),
    ),
    table(
      ['Check', 'Breaches'],
      checks.map(([name, { length }]) => [name, length]),
    ),
    checks.flatMap(([name, lines]) => lines.slice(0, SHOWN).map((line) => `- ${name}: ${line}`)).join('\n'),
  ]
    .join('\n\n')
    .trim();
}
