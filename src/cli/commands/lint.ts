import type { Command } from 'commander';
import { CHECKS } from '../../authoring/lint/finding.js';
import { command, configOption, list, UsageError, type JsonFlag } from '../command.js';
import { print } from '../output.js';

export function register(program: Command): void {
  command(
    program,
    'lint',
    'Find what is risky or dead in a manifest. Exits 1 on an error. Needs no server.',
    'lint --strict --ignore no_undo:send_email',
  )
    .addOption(configOption())
    .option('--strict', 'exit 1 on a warning too')
    .option('--ignore <check[:tool]>', `leave findings out; the checks are ${CHECKS.join(', ')}`, list)
    .action(async (flags: JsonFlag & { config: string; strict?: boolean; ignore?: string[] }) => {
      const { ignore = [] } = flags;
      const unknown = ignore.find((entry) => !CHECKS.some((check) => check === entry.split(':')[0]));
      if (unknown) throw new UsageError(`\`${unknown}\` names no check; use one of ${CHECKS.join(', ')}.`);
      const [{ readManifest }, { compileOffline }, { lint, upstreamPatterns }] = await Promise.all([
        import('../../config/load.js'),
        import('../../authoring/upstream.js'),
        import('../../authoring/lint/index.js'),
      ]);
      const loaded = await readManifest(flags.config, { allowUnset: true });
      const policy = compileOffline(loaded, { named: upstreamPatterns(loaded.parsed) });
      const findings = lint(policy, loaded.parsed).filter(
        ({ check, tool }) => !ignore.includes(check) && !ignore.includes(`${check}:${tool}`),
      );
      const errors = findings.filter(({ severity }) => severity === 'error').length;
      print(flags, { errors, warnings: findings.length - errors, findings }, ({ warnings }) =>
        [
          ...findings.map(({ message, severity, check }) => `${message} [${severity}: ${check}]`),
          `${errors} ${errors === 1 ? 'error' : 'errors'}, ${warnings} ${warnings === 1 ? 'warning' : 'warnings'}.`,
        ].join('\n'),
      );
      if (flags.strict ? findings.length > 0 : errors > 0) process.exitCode = 1;
    });
}
