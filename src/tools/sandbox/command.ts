import { fillText } from '../../policy/actions/template.js';
import { hiddenFiles, unsendable, type ActionOf, type Invocation, type Opened } from '../invocation.js';
import { openCommand } from './run.js';

export async function openCommandAction(
  action: ActionOf<'command'>,
  { policy, scope, context, afterwards }: Invocation,
): Promise<Opened> {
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
  const [{ output, sandbox }, { baseDir }, { signal }] = [action, policy, context];
  return openCommand({ ...filled, output, sandbox, baseDir, hide: hiddenFiles(policy), signal, afterwards });
}
