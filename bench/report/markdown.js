const FIELDS = {
  median_ms: 'median',
  added_ms: 'added time',
  per_second: 'calls a second',
  rss_mib: 'RSS',
  heap_mib: 'heap',
  idle_statements_per_second: 'idle statements a second',
};

/** Three significant digits, and every digit of a whole number. */
function figure(value) {
  if (!Number.isFinite(value)) return '';
  const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits);
}

const field = (name) => (row) => figure(row[name]);
const cpu =
  (...names) =>
  (row) =>
    names
      .map((name) => figure(row.cpu_ms?.[name]))
      .filter(Boolean)
      .join(' + ');

const ROW_COLUMNS = {
  group: ({ id }) => id.split('.')[0],
  case: ({ label }) => label,
  callers: field('callers'),
  calls: field('calls'),
  'median ms': field('median_ms'),
  'p99 ms': field('p99_ms'),
  'added ms': field('added_ms'),
  'calls/s': field('per_second'),
  'CPU own': cpu('toolgate', 'gateway', 'worker', 'baseline'),
  'CPU Temporal': cpu('temporal'),
  'CPU Postgres': cpu('postgres'),
  'CPU driver': cpu('driver'),
  'RSS MiB': field('rss_mib'),
  'heap MiB': field('heap_mib'),
  'idle statements/s': field('idle_statements_per_second'),
};

/** A column that is empty in every row is left out. */
function table(columns, items) {
  const cells = Object.entries(columns)
    .map(([head, cell]) => [head, ...items.map(cell)])
    .filter((column) => column.slice(1).some(Boolean))
    .map(([head, ...column]) => {
      const width = Math.max(3, head.length, ...column.map((text) => text.length));
      return [head, '-'.repeat(width), ...column].map((text) => text.padEnd(width));
    });
  return cells[0]?.map((_, line) => `| ${cells.map((column) => column[line]).join(' | ')} |`).join('\n');
}

export function markdown(report) {
  const label = (id) => report.rows.find((row) => row.id === id).label;
  const ratioColumns = {
    measure: ({ field }) => FIELDS[field],
    of: ({ of }) => label(of),
    against: ({ to }) => label(to),
    ratio: ({ ratio }) => (Number.isFinite(ratio) ? ratio.toFixed(2) : 'none'),
    target: ({ at_most, at_least }) =>
      at_most ? `at most ${at_most}` : at_least ? `at least ${at_least}` : '',
    result: ({ met }) => (met === undefined ? '' : met ? 'met' : 'missed'),
  };
  const setting = [
    `\`${report.command}\`, ${report.started_at.slice(0, 10)}, ${report.seconds} s.`,
    `${report.machine}, Node ${report.node}; load ${report.load_before.toFixed(1)} before the run.`,
    report.temporal && `Temporal ${report.temporal}. Postgres ${report.postgres}.`,
    report.scale !== 1 && `Counts and durations are scaled by ${report.scale}.`,
    report.profiled && 'Toolgate ran under the profiler, and the baselines did not.',
    report.error && `**The run did not finish:** ${report.error.split('\n')[0]}`,
  ];
  return [
    setting.filter(Boolean).join('\n'),
    table(
      ROW_COLUMNS,
      report.rows.filter((row) => !row.detail),
    ),
    'CPU is in milliseconds for each call. "Own" is the process of Toolgate or of the baseline, or gateway + worker.',
    table(ratioColumns, report.ratios),
  ]
    .filter(Boolean)
    .join('\n\n');
}
