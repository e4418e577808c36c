import type { ArgumentGuards } from '../arguments/guards.js';
import type { Expression } from '../cel/expression.js';
import type { Api } from '../actions/http.js';
import { own, type JsonObject } from '../values/json.js';
import { databaseSchema, type ActionSpec } from '../manifest/actions.js';
import type { Path } from '../manifest/problems.js';
import type { Sandbox } from '../manifest/sandbox.js';
import type { Manifest } from '../manifest/schema.js';
import type { Action, DiscoveredTool } from '../policy.js';
import { parameterMismatch } from '../actions/sql-parameters.js';
import { hint } from '../values/suggest.js';
import { parseTextTemplate, type Template } from '../actions/template.js';
import { compileHttp, httpExpressions } from './http.js';
import { compileMcp, mcpExpressions } from './mcp.js';
import { CALLER_NAMES, checkedExpression, type Findings, type Vocabulary } from './names.js';
import { warnOfStrays } from './placeholders.js';

export interface ActionSite {
  path: Path;
  manifest: Manifest;
  apis: Map<string, Api>;
  discovered: Map<string, DiscoveredTool>;
  findings: Findings;
  vocabulary: Vocabulary;
  inputSchema?: JsonObject;
  writes: boolean;
  defaultMethod: 'GET' | 'POST';
  guards?: ArgumentGuards;
  sandbox?: Sandbox;
}

/** Undefined when it names an upstream tool that has not been seen. */
export function compileAction({ http, sql, command, mcp }: ActionSpec, site: ActionSite): Action | undefined {
  const { path, findings, vocabulary, manifest } = site;
  const compile = (source: string): Expression => checkedExpression(source, vocabulary);
  const expression = (source: string, ...at: Path): Expression =>
    findings.expression([...path, ...at], source, vocabulary);
  // Facts and `preview`, where this action can read them.
  const lookedUp = vocabulary.names.filter((name) => !CALLER_NAMES.includes(name));
  const text = (source: string, ...at: Path): Template => {
    const template = findings.attempt(
      [...path, ...at],
      () => parseTextTemplate(source, compile, lookedUp),
      [],
    );
    warnOfStrays(template, [...path, ...at], findings);
    return template;
  };
  const texts = (map: Record<string, string>, ...at: Path): [string, Template][] =>
    Object.entries(map).map(([name, source]) => [name, text(source, ...at, name)]);

  if (http) return compileHttp(http, site);

  if (sql) {
    const named = sql.connection
      ? databaseSchema.parse({ url: sql.connection })
      : own(manifest.databases, sql.database);
    const database = named && { ...named, role: sql.role ?? named.role };
    if (!database && Object.keys(manifest.databases).length > 0) {
      findings.problem(
        [...path, 'sql'],
        `there is no database \`${sql.database}\`${hint(sql.database, Object.keys(manifest.databases))}`,
      );
    } else if (!database) {
      findings.warning(
        [...path, 'sql'],
        `this query cannot run until you give it a \`connection\`, or add \`databases: { ${sql.database}: { url: ... } }\``,
      );
    }
    if (/\{args\./.test(sql.query)) {
      findings.problem(
        [...path, 'sql', 'query'],
        'a query takes no `{...}` placeholder; write $1 and list the value under `params`',
      );
    }
    const mismatch = parameterMismatch(sql);
    if (mismatch) findings.warning([...path, 'sql', 'params'], mismatch);
    const params = sql.params.map((source, index) => expression(source, 'sql', 'params', index));
    return {
      kind: 'sql',
      query: sql.query,
      params,
      database,
      maxRows: sql.max_rows,
      mode: site.writes ? 'write' : 'read',
    };
  }

  if (command) {
    const argv = command.argv.map((source, index) => text(source, 'command', 'argv', index));
    const reads = (template: Template | undefined, name?: string): boolean =>
      (template ?? []).some(
        (part) => typeof part !== 'string' && (name === undefined || part.names.has(name)),
      );
    if (reads(argv[0]))
      findings.problem([...path, 'command', 'argv', 0], 'the program must be fixed text, not a placeholder');
    if (argv.some((word) => reads(word, 'secrets'))) {
      findings.problem(
        [...path, 'command', 'argv'],
        'any process can read an argv; pass secrets in `env` or `stdin`',
      );
    }
    const stdin = command.stdin === undefined ? undefined : text(command.stdin, 'command', 'stdin');
    const sandbox = command.sandbox ?? site.sandbox ?? manifest.sandbox;
    return {
      kind: 'command',
      argv,
      env: texts(command.env, 'command', 'env'),
      stdin,
      output: command.output,
      sandbox,
    };
  }

  return mcp && compileMcp(mcp, site);
}

/** Every expression in an action. */
export function expressionsIn(action: Action): Expression[] {
  const parts = (): (string | Expression | undefined)[] => {
    switch (action.kind) {
      case 'http':
        return httpExpressions(action);
      case 'sql':
        return action.params;
      case 'mcp':
        return mcpExpressions(action);
      case 'command':
        return [...action.argv, ...action.env.map(([, value]) => value), action.stdin ?? []].flat();
      default:
        return [];
    }
  };
  return parts().filter((part) => typeof part === 'object');
}
