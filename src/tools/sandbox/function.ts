import { randomUUID } from 'node:crypto';
import { realpath } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { z } from 'zod';
import type { Json } from '../../policy/values/json.js';
import { unavailable, type Opened } from '../invocation.js';
import { describeError, outcomeOfJson, type Outcome } from '../outcome.js';
import { faultOf, withStderr } from './fault.js';
import type { Ending, Job } from './job.js';
import { openJob, PACKAGE_ROOT } from './launch.js';
import { moduleFiles } from './module-files.js';

export interface IsolatedCall extends Pick<Job, 'sandbox' | 'baseDir' | 'hide' | 'signal' | 'afterwards'> {
  modulePath: string;
  tool: string;
  action: 'run' | 'preview' | 'undo' | 'reconcile';
  args: Json;
  /** Must be JSON. The tool gets it with a `signal` added. */
  context: object;
}

/** What the child reads from its standard input, where no other process can see the secrets in it. */
export interface ChildRequest extends Pick<
  IsolatedCall,
  'modulePath' | 'tool' | 'action' | 'args' | 'context'
> {
  /** Begins the line that holds the answer, so that nothing the tool prints is taken for it. */
  marker: string;
}

const answerSchema = z.discriminatedUnion('is', [
  z.object({ is: z.literal('value'), json: z.string().optional() }),
  z.object({ is: z.enum(['tool_error', 'not_found']), message: z.string(), detail: z.string() }),
]);
export type ChildAnswer = z.output<typeof answerSchema>;

/** Leaves room for what is not heap, and makes V8 collect garbage before the cap and not after it. */
const HEAP_SHARE = 0.75;

async function jobFor(call: IsolatedCall, marker: string): Promise<Job> {
  const { tool, action, args, context, sandbox, baseDir, signal, afterwards } = call;
  const modulePath = await realpath(resolve(baseDir, call.modulePath));
  const stdin = JSON.stringify({ modulePath, tool, action, args, context, marker } satisfies ChildRequest);
  const child = await realpath(join(PACKAGE_ROOT, 'dist/tools/sandbox/function-child.js'));
  if (sandbox === 'none')
    return { argv: [process.execPath, child], stdin, sandbox, baseDir, signal, afterwards };

  const { read, hide } = await moduleFiles(modulePath);
  return {
    argv: ['node', `--max-old-space-size=${Math.floor((sandbox.memory * HEAP_SHARE) / 2 ** 20)}`, child],
    sandbox: { ...sandbox, read: [...sandbox.read, ...read] },
    hide: [...hide, ...(call.hide ?? [])],
    stdin,
    baseDir,
    signal,
    afterwards,
  };
}

function answerIn(stdout: string, marker: string): ChildAnswer | undefined {
  const line = stdout.split(marker)[1]?.split('\n', 1)[0];
  try {
    return answerSchema.parse(JSON.parse(line ?? ''));
  } catch {
    return undefined;
  }
}

/** For one function of a `defineTool()` tool, which runs in a Node.js process of its own, in the sandbox. */
export function openIsolated(call: IsolatedCall): Promise<Opened> {
  const marker = randomUUID();
  return jobFor(call, marker).then(
    (job) => openJob(job, (ending) => outcomeOf(call, marker, ending)),
    (error: unknown) => unavailable(describeError(error)),
  );
}

function outcomeOf(call: IsolatedCall, marker: string, ending: Ending): Outcome {
  // An answer stands even if the process was killed on its way out: the tool had finished.
  const answer = answerIn(ending.stdout, marker);
  switch (answer?.is) {
    case 'value':
      return outcomeOfJson(answer.json);
    case 'tool_error':
      return { kind: 'failed', code: 'tool_error', said: answer.message, detail: answer.detail };
    case 'not_found':
      return unavailable(`${answer.message}\n${answer.detail}`);
    case undefined:
      if (ending.how !== 'exited') return faultOf(ending, call.sandbox);
      return {
        kind: 'unknown',
        code: 'tool_error',
        detail: withStderr(`The tool threw or exited (status ${ending.code}) with no answer.`, ending),
      };
  }
}
