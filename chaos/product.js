import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));

/** Edits that each take one safeguard out of the build, to show that the checker notices. */
export const WITHOUT = {
  // The row never says `executing`, so a repeated step finds the call ready and sends it again. The other edits
  // let it through the door and still end in doubt, so that what fails is the promise and not the state machine.
  claim: [
    ['activities/execute/attempt.js', /state: ['"]executing['"]/, ''],
    ['dispatch/checked.js', /!hasEffect\(invocation.tool\) &&/, ''],
    ['policy/call/lifecycle.js', /\bready: \[/, "ready: ['in_doubt',"],
  ],
  // A switch stops new calls, and none that is waiting.
  switches: [['store/limits/switches.js', /COVERS = `/, "COVERS = `c.state = 'received' and "]],
  // No target is ever seen to have moved.
  targets: [['policy/call/binding.js', /to !== from &&/, 'false &&']],
  // An approved call waits for a fact or a preview no longer than any other.
  waiting: [['activities/wait.js', /isApproved\(call\) \? outageMs/, 'false ? outageMs']],
  // An undo never finds a later change.
  look: [['activities/rollback/later-changes.js', /if \(!watch \|\|/, 'if (true ||']],
};

/** Copies the build into `folder`, where a rebuild cannot change it mid-run, and returns its command line's path. */
export function copyProduct(folder, without) {
  fs.cpSync(join(root, 'dist'), join(folder, 'dist'), { recursive: true });
  fs.copyFileSync(join(root, 'package.json'), join(folder, 'package.json'));
  fs.symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
  for (const [name, pattern, replacement] of without.flatMap((safeguard) => WITHOUT[safeguard])) {
    const file = join(folder, 'dist', name);
    const code = fs.readFileSync(file, 'utf8');
    if (!pattern.test(code))
      throw new Error(`dist/${name} does not hold ${pattern}; update chaos/product.js.`);
    fs.writeFileSync(file, code.replace(pattern, replacement));
  }
  return join(folder, 'dist/cli/main.js');
}
