import { fillText } from '../../policy/actions/template.js';
import { hiddenFiles, type ActionOf, type Invocation, type Opened } from '../invocation.js';
import { resolve } from 'node:path';
import type { Sandbox } from '../../policy/manifest/sandbox.js';
import { outcomeOfJson, type Outcome } from '../outcome.js';
import { chooseEngine } from './engine.js';
import { faultOf, withStderr } from './fault.js';
import type { Ending, Job } from './job.js';
import { openJob } from './launch.js';
import { viewOf } from './view.js';

interface Command extends Job {
  /** `text` gives `{ stdout, stderr, exit_code }`; `json` gives the value that the program printed. */
  output: 'text' | 'json';
}

/** For an argv, which runs with no shell, in its sandbox. */
export function openCommand(command: Command): Promise<Opened> {
  return openJob(command, (ending) => outcomeOf(command, ending));
}

function outcomeOf(command: Command, ending: Ending): Outcome {
  if (ending.how !== 'exited') return faultOf(ending, command.sandbox);

  const { code, stdout, stderr } = ending;
  if (code !== 0) {
    const note = `The command exited with status ${code}.`;
    return { kind: 'failed', code: 'tool_error', note, detail: withStderr(note, ending) };
  }
  if (!ending.isUtf8)
    return { kind: 'unreadable', reason: 'the command printed bytes that are not UTF-8 text' };
  if (command.output === 'text') return { kind: 'done', value: { stdout, stderr, exit_code: code } };
  return outcomeOfJson(stdout.trim() || 'null');
}

/**
 * Why a tool with this sandbox could not run here and how to mend that, or undefined when it could.
 * With `baseDir`, the paths in `read` are checked too.
 */
export async function checkSandbox(sandbox: Sandbox, baseDir?: string): Promise<string | undefined> {
  if (sandbox === 'none') return undefined;
  try {
    await chooseEngine(sandbox);
    if (baseDir)
      await viewOf(
        sandbox.read.map((path) => resolve(baseDir, path)),
        [],
      );
    return undefined;
  } catch (error) {
    return (error as Error).message;
  }
}

export function openCommandAction(
  action: ActionOf<'command'>,
  { policy, scope, context, afterwards }: Invocation,
): Promise<Opened> {
  const argv = action.argv.map((template, index) => {
    const word = fillText(template, scope);
    const afterOptions = action.argv
      .slice(0, index)
      .some((earlier) => earlier.length === 1 && earlier[0] === '--');
    if (typeof template[0] === 'object' && /^-(?![\d.]+$)/.test(word) && !afterOptions) {
      throw new Error(
        'a value starts with `-` and would be read as an option; put `--` before it in argv to allow that',
      );
    }
    return word;
  });
  const env = Object.fromEntries(action.env.map(([name, template]) => [name, fillText(template, scope)]));
  const filled = { argv, env, stdin: action.stdin && fillText(action.stdin, scope) };
  const [{ output, sandbox }, { baseDir }, { signal }] = [action, policy, context];
  return openCommand({ ...filled, output, sandbox, baseDir, hide: hiddenFiles(policy), signal, afterwards });
}
