import { ManifestError } from '../policy/manifest/problems.js';
import type { Policy } from '../policy/policy.js';
import { checkSandbox } from '../tools/sandbox/command.js';

/** Refuses a policy whose tools ask for a sandbox that this machine cannot give. */
export async function checkPolicy({ tools, baseDir }: Policy): Promise<void> {
  const checked = new Set<string>();
  for (const { name, run, preview, undo, reconcile } of tools.values()) {
    for (const action of [run, preview, undo, reconcile]) {
      const sandbox = action?.kind === 'command' || action?.kind === 'function' ? action.sandbox : undefined;
      if (!sandbox || checked.has(JSON.stringify(sandbox))) continue;
      checked.add(JSON.stringify(sandbox));
      const problem = await checkSandbox(sandbox, baseDir);
      if (problem !== undefined) throw new ManifestError([`\`${name}\` cannot run here: ${problem}`]);
    }
  }
}
