import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const cli = fileURLToPath(new URL('cli/main.js', import.meta.resolve('toolgate')));

/** Judges every call with `toolgate check`, which reads facts from Postgres and runs no tool. */
export async function checkVerdicts(calls, config, env) {
  const checking = promisify(execFile)(process.execPath, [cli, 'check', '--config', config, '-'], {
    env: { ...process.env, ...env },
    maxBuffer: Infinity,
  });
  const cases = calls.map(({ user, tool, args }) => ({ role: 'customer', principal: user, tool, args }));
  checking.child.stdin.end(cases.map((one) => JSON.stringify(one)).join('\n'));
  const verdicts = (await checking).stdout.trim().split('\n').map(JSON.parse);

  const problems = [];
  const count = { right: 0, labelled: 0, sameRule: 0 };
  for (const [index, { where, expect, rule }] of calls.entries()) {
    const { decision, code, rule: fired } = verdicts[index];
    const named = code === 'unknown_tool' ? 'granted' : fired;
    // A lookup or a rule that fails denies too, but not for the right reason.
    const verdict = code === 'policy_error' ? code : decision === 'deny' ? 'deny' : 'permit';
    if (verdict === expect) count.right++;
    else problems.push(`${where}: expected ${expect}, got ${verdict} (${named ?? 'no rule objected'})`);
    if (!rule) continue;
    count.labelled++;
    if (named === rule) count.sameRule++;
    else if (verdict === expect) problems.push(`${where}: denied by \`${named}\`, not by \`${rule}\``);
  }
  return { ...count, problems };
}
