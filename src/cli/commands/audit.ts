import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { Option, type Command } from 'commander';
import type { Output } from '../../api/index.js';
import { checkpointSchema, type AuditRecord } from '../../api/audit.js';
import { escapedJson } from '../../policy/values/invisible.js';
import { command, UsageError, type JsonFlag } from '../command.js';
import { csvLine } from '../csv.js';
import { operator, timeOption } from '../operating.js';
import { print } from '../output.js';

interface ExportFlags extends JsonFlag {
  format: 'jsonl' | 'csv';
  since?: string;
  until?: string;
  resume?: string;
}

const COLUMNS = [
  'at',
  'event',
  'call',
  'session',
  'principal',
  'tool',
  'actor',
  'rule',
  'data',
  'lane',
  'seq',
  'position',
  'hash',
] as const;

const FORMATS = {
  jsonl: { head: '', line: (row: AuditRecord) => `${escapedJson(row)}\n` },
  // Without the byte order mark, Excel reads UTF-8 as a local code page.
  csv: {
    head: `\uFEFF${COLUMNS.join()}\r\n`,
    line: (row: AuditRecord) =>
      csvLine(COLUMNS.map((column) => (column === 'data' ? escapedJson(row.data) : row[column]))),
  },
};

const write = (text: string): Promise<void> =>
  new Promise((resolve, reject) =>
    process.stdout.write(text, (error) => (error ? reject(error) : resolve())),
  );

async function exportLog({
  format,
  since,
  until,
  resume: file,
  json: wantsJson,
}: ExportFlags): Promise<void> {
  if (wantsJson && format === 'csv') throw new UsageError('Give --json or --format csv, not both.');
  const after = file && existsSync(file) ? readFileSync(file, 'utf8').trim() : undefined;
  const rows = operator().exportAudit({ since, until, after, limit: 5000 });
  let pending = after ? '' : FORMATS[format].head;
  let read = await rows.next();
  for (; !read.done; read = await rows.next()) {
    if ((pending += FORMATS[format].line(read.value)).length < 65_536) continue;
    await write(pending);
    pending = '';
  }
  await write(pending);
  // Only once every row is out, and in one step: a failure repeats rows and never skips any.
  if (file && read.value) {
    writeFileSync(`${file}.new`, `${read.value}\n`);
    renameSync(`${file}.new`, file);
  }
}

async function readCheckpoint(file: string): Promise<Output<'auditCheckpoint'>> {
  const text = await (await import('../../config/files.js')).readText(file);
  try {
    return checkpointSchema.parse(JSON.parse(text));
  } catch {
    throw new Error(`${file} is not a checkpoint. Make one with \`toolgate audit checkpoint > ${file}\`.`);
  }
}

function describe({ ok, rows, pruned, problem_count: count, problems }: Output<'verifyAudit'>): string {
  const read = `Read ${rows} rows${pruned > 0 ? ` (${pruned} older ones were pruned)` : ''}.`;
  if (ok) return `${read} The log is intact.`;
  const shown = count > problems.length ? `, of which these are the first ${problems.length}` : '';
  return [
    `${read} The log has been tampered with. Problems: ${count}${shown}.`,
    ...problems.map(({ message }) => `  ${message}`),
  ].join('\n');
}

export function register(program: Command): void {
  const audit = command(
    program,
    'audit',
    'Verify and export the audit log.',
    'audit verify',
    'audit export --since 30d --format csv',
  );

  command(
    audit,
    'verify',
    'Check every row for tampering. Exits 1 if any is found.',
    'audit verify --checkpoint checkpoint.json',
  )
    .option('--checkpoint <file>', 'also check that nothing up to this checkpoint has gone')
    .action(async (_, self: Command) => {
      const flags = self.optsWithGlobals<JsonFlag & { checkpoint?: string }>();
      const checkpoint = flags.checkpoint === undefined ? undefined : await readCheckpoint(flags.checkpoint);
      const report = await operator().verifyAudit({ checkpoint });
      print(flags, report, describe);
      if (!report.ok) process.exitCode = 1;
    });

  command(
    audit,
    'checkpoint',
    'Print a signed note of where the log ends now. Keep it away from the database.',
    'audit checkpoint > checkpoint.json',
  ).action(async () => console.log(JSON.stringify(await operator().checkpoint())));

  command(
    audit,
    'export',
    'Print the log, oldest first.',
    'audit export --since 30d --format csv > audit.csv',
    'audit export --resume audit.cursor >> audit.jsonl',
  )
    .addOption(
      new Option('--format <format>', 'JSON Lines, or CSV for a spreadsheet')
        .choices(['jsonl', 'csv'])
        .default('jsonl'),
    )
    .addOption(timeOption('since'))
    .addOption(timeOption('until'))
    .addOption(
      new Option('--resume <file>', 'go on from where this file says, and note the new end in it').conflicts(
        'until',
      ),
    )
    .action((_, self: Command) => exportLog(self.optsWithGlobals()));
}
