import { formatSize, type Sandbox } from '../../policy/manifest/sandbox.js';
import { unavailable } from '../invocation.js';
import { MAX_RESULT_BYTES, type Outcome } from '../outcome.js';
import type { Cap, Ending } from './job.js';

function describeCap(cap: Cap, sandbox: Sandbox): string {
  if (sandbox === 'none') return `output limit of ${formatSize(MAX_RESULT_BYTES)}`;
  if (cap === 'cpu') return `CPU time limit of ${sandbox.cpu / 1000}s`;
  if (cap === 'processes') return `limit of ${sandbox.processes} processes and threads`;
  return `${cap === 'temp' ? 'temporary folder' : cap} limit of ${formatSize(sandbox[cap])}`;
}

/** Whole, since cutting it here could cut a secret in two before the scrubber sees it. */
export const withStderr = (summary: string, { stderr }: Ending): string =>
  stderr ? `${summary}\n${stderr}` : summary;

/** The outcome of a program that did not exit of its own accord. */
export function faultOf(ending: Exclude<Ending, { how: 'exited' }>, sandbox: Sandbox): Outcome {
  // With no network and nothing writable, a program that was cut short cannot have left an effect.
  const kind = sandbox !== 'none' && sandbox.hosts.length === 0 ? 'failed' : 'unknown';
  switch (ending.how) {
    case 'deadline':
      return { kind: 'unknown', code: 'timeout', detail: withStderr('Killed at its deadline.', ending) };
    case 'not_started':
      return unavailable(withStderr(`Not started: ${ending.reason}`, ending));
    case 'crashed':
      return { kind, code: 'tool_error', detail: withStderr(`Crashed: ${ending.reason}`, ending) };
    case 'capped': {
      const note = `The tool was stopped at its ${describeCap(ending.cap, sandbox)}.`;
      const detail = withStderr(`${note} The sandbox setting is \`${ending.cap}\`.`, ending);
      return { kind, code: 'resource_limit', note, detail };
    }
  }
}
