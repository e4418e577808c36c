import { fillText } from '../../policy/actions/template.js';
import { hiddenFiles, unsendable, type ActionOf, type Invocation } from '../invocation.js';
import type { Outcome } from '../outcome.js';
import { runCommand } from './run.js';

export async function runCommandAction(
  action: ActionOf<'command'>,
  { policy, scope, context }: Invocation,
): Promise<Outcome> {
  let filled;
  try {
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
    filled = { argv, env, stdin: action.stdin && fillText(action.stdin, scope) };
  } catch (error) {
    return unsendable(error);
  }
  const [baseDir, hide] = [policy.baseDir, hiddenFiles(policy)];
  return runCommand({
    ...filled,
    output: action.output,
    sandbox: action.sandbox,
    baseDir,
    hide,
    signal: context.signal,
  });
}
