import { compileExpression, type Expression } from '../cel/expression.js';
import { flawOf } from '../cel/flaws.js';
import { isTypeName } from '../cel/tree.js';
import type { Path, Problem } from '../manifest/problems.js';
import { hint } from '../values/suggest.js';

export const CALLER_NAMES = ['args', 'principal', 'requester', 'authenticated', 'agent', 'now'];
export const RULE_NAMES = [...CALLER_NAMES, 'session'];
export const RESERVED_NAMES = new Set([...RULE_NAMES, 'preview', 'result']);
const SESSION_FIELDS = ['id', 'role', 'scopes', 'safe', 'untrusted', 'sensitive', 'autonomous', 'delegated'];

/** What the expressions in one part of a manifest may name. */
export interface Vocabulary {
  /** For messages, such as "`credit_invoice`". */
  owner: string;
  names: string[];
  /** Undefined while the arguments are not known, as for a tool whose upstream has not been seen yet. */
  args?: { names: string[]; closed: boolean };
  secrets?: string[];
}

/** Collects mistakes instead of stopping at the first, so that one run shows them all. */
export class Findings {
  readonly problems: Problem[] = [];
  readonly warnings: Problem[] = [];

  /** `unexpanded` maps each text that took a variable from the environment to the way it was written. */
  constructor(readonly unexpanded = new Map<string, string>()) {}

  problem(path: Path, message: string): void {
    this.problems.push({ path, message });
  }

  warning(path: Path, message: string): void {
    this.warnings.push({ path, message });
  }

  /** The value of `make`, or `fallback` with the error recorded at `path`. */
  attempt<T>(path: Path, make: () => T, fallback: T): T {
    try {
      return make();
    } catch (error) {
      this.problem(path, (error as Error).message);
      return fallback;
    }
  }

  expression(path: Path, source: string, vocabulary: Vocabulary): Expression {
    const expression = this.attempt(path, () => checkedExpression(source, vocabulary), NEVER);
    const flaw = expression === NEVER ? undefined : flawOf(source);
    if (flaw) this.warning(path, flaw);
    // Its source is quoted to models and stored, and a variable may hold a secret.
    return { ...expression, source: this.unexpanded.get(source) ?? source };
  }
}

const NEVER = compileExpression('false');

/** Throws when the expression is not CEL, or names something that is not there. */
export function checkedExpression(source: string, { owner, names, args, secrets }: Vocabulary): Expression {
  const expression = compileExpression(source);
  const known = [...names, ...(args?.names ?? []).filter((name) => !RESERVED_NAMES.has(name))];
  for (const name of expression.names) {
    if (known.includes(name) || (isTypeName(name) && expression.functions.has('type'))) continue;
    if (name === 'preview')
      throw new Error(
        '`preview` can be read only in `approval.when` and `undo` of a tool that has a preview',
      );
    if (name === 'result')
      throw new Error('`result` can be read only in `result_policy`, `vouches` and `undo`');
    if (args) throw new Error(`\`${name}\` is not an argument or a fact of ${owner}${hint(name, known)}`);
  }
  const fields = new Map([
    ['args', args?.closed ? args.names : undefined],
    ['session', SESSION_FIELDS],
    ['secrets', secrets],
  ]);
  for (const path of expression.paths) {
    const [root = '', field = ''] = path.split('.');
    const allowed = fields.get(root);
    if (allowed && !allowed.includes(field))
      throw new Error(`\`${root}.${field}\` does not exist for ${owner}${hint(field, allowed)}`);
  }
  return expression;
}
