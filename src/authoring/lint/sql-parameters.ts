import type { ParsedManifest } from '../../policy/manifest/parse.js';
import { parameterMismatch } from '../../policy/actions/sql-parameters.js';
import type { Finding } from './finding.js';

/** Queries whose `params` do not fit them. Loading only warns, so that the manifest's other tools still work. */
export function mismatchedParameters({
  manifest,
  locate,
}: Pick<ParsedManifest, 'manifest' | 'locate'>): Finding[] {
  const sites = [
    ...Object.entries(manifest.facts).map(([name, { sql }]) => ({
      sql,
      tool: undefined,
      path: ['facts', name],
    })),
    ...manifest.tools.flatMap((tool, index) =>
      (['run', 'preview', 'undo', 'reconcile'] as const).map((purpose) => {
        const action = tool[purpose];
        const sql = typeof action === 'object' ? action.sql : undefined;
        return { sql, tool: tool.name, path: ['tools', index, purpose] };
      }),
    ),
  ];
  return sites.flatMap(({ sql, tool, path }): Finding[] => {
    const problem = sql && parameterMismatch(sql);
    if (!problem) return [];
    const message = locate({ path: [...path, 'sql', 'params'], message: problem });
    return [{ check: 'sql_parameters', severity: 'error', tool, message }];
  });
}
