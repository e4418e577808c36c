import type { Call } from '../policy/call/call.js';
import { describeTally } from '../policy/decide/voting.js';
import { INVISIBLE } from '../policy/values/invisible.js';
import { describeBounds, describeDiff } from './briefing.js';
import type { JsonFlag } from './command.js';

// Wide and no-break spaces, and the selector in an emoji, are ordinary text that a terminal shows as meant.
const UNPRINTABLE = new RegExp(`\\t|(?![\\p{Zs}\\ufe0f])${INVISIBLE.source}`, 'gu');

/** Shows control, invisible and direction-changing characters as escapes, so that an agent's text cannot redraw the terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}

export function print<T>({ json }: JsonFlag, value: T, inWords: (value: T) => string): void {
  console.log(json ? JSON.stringify(value) : printable(inWords(value)));
}

export function table(rows: string[][]): string {
  const cells = rows.map((row) => row.map((cell) => printable(cell.replaceAll('\n', '\\n'))));
  const width = (column: number): number => Math.max(...cells.map((row) => row[column]?.length ?? 0));
  const widths = (cells[0] ?? []).map((_, column) => width(column));
  return cells
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

export function describeCall(call: Call): string {
  const { approval, error, briefing } = call;
  const json = (value: unknown): string | undefined => JSON.stringify(value);
  const pending = call.status === 'pending_approval' ? approval : undefined;
  const fields = {
    what: approval?.summary,
    for: call.principal,
    'user asked': json(briefing?.user_request),
    arguments: json(call.args),
    'agent says': json(call.reason),
    target: call.target,
    risk: briefing?.risk_tier,
    preview: json(briefing ? briefing.rest_of_preview : call.preview),
    facts: json(briefing?.facts),
    approval:
      briefing?.why.join(' ') ??
      (approval &&
        (approval.required ? approval.reasons.map(({ message }) => message).join('; ') : 'not needed')),
    'covered by':
      approval?.covered_by && `${approval.covered_by.id}, from ${approval.covered_by.voters.join(', ')}`,
    remembered: approval?.remembered,
    votes: pending && `${describeTally(pending)}, until ${pending.expires_at}`,
    '--remember':
      pending?.remember &&
      `up to ${pending.remember.max} more in ${pending.remember.seconds} s, where ${describeBounds(pending.remember)}`,
    undo: pending && call.principal && (call.undo?.via ?? 'none'),
    digest: pending && call.digest,
    result: json(call.result),
    error: error && `${error.code}: ${error.message}`,
    details: call.fault,
    connect:
      call.connect &&
      `${call.connect.service}, by the ${call.connect.by}, at ${call.connect.url} until ${call.connect.expires_at}`,
    note: call.warnings?.filter((text) => !call.connect || !text.includes(call.connect.url)).join(' '),
  };
  const rows = Object.entries(fields).flatMap(([name, text]) => (text ? [[`  ${name}`, text]] : []));
  const diffs = briefing?.diffs.map(describeDiff) ?? [];
  return [`${call.id}  ${call.tool}  ${call.status}`, table(rows), ...diffs].join('\n');
}
