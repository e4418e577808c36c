import { parse } from '@bufbuild/cel';

export type Expr = ReturnType<typeof parse>['expr'];

export function childrenOf({ exprKind: node }: Expr): Expr[] {
  const present = (...items: (Expr | undefined)[]): Expr[] => items.filter((item) => item !== undefined);
  switch (node.case) {
    case 'selectExpr':
      return present(node.value.operand);
    case 'callExpr':
      return present(node.value.target, ...node.value.args);
    case 'listExpr':
      return node.value.elements;
    case 'structExpr':
      return node.value.entries.flatMap(({ keyKind, value }) =>
        present(keyKind.case === 'mapKey' ? keyKind.value : undefined, value),
      );
    case 'comprehensionExpr': {
      const { iterRange, accuInit, loopCondition, loopStep, result } = node.value;
      return present(iterRange, accuInit, loopCondition, loopStep, result);
    }
    default:
      return [];
  }
}

export function nameOf(expr: Expr | undefined): string | undefined {
  return expr?.exprKind.case === 'identExpr' ? expr.exprKind.value.name : undefined;
}

const TYPES = new Set([
  'int',
  'uint',
  'double',
  'bool',
  'string',
  'bytes',
  'list',
  'map',
  'null_type',
  'type',
]);

export interface Uses {
  /** Names that the expression does not bind itself. */
  names: Set<string>;
  /** Such as `args.cents` or `invoice.customer.id`, with each of its prefixes. */
  paths: Set<string>;
  /** The same without the prefixes, and with each name that is used whole. */
  ends: Set<string>;
  functions: Set<string>;
  /** The sets that it asks `vouched()` about. */
  sets: Set<string>;
}

function setOf({ target, args }: { target?: Expr; args: Expr[] }): string {
  const name = !target && args.length === 2 ? args[1]?.exprKind : undefined;
  if (name?.case === 'constExpr' && name.value.constantKind.case === 'stringValue')
    return name.value.constantKind.value;
  throw new Error("`vouched` takes a value and a set's name in quotes, as in `vouched(to, 'contacts')`");
}

export function pathOf(expr: Expr | undefined): string | undefined {
  if (expr?.exprKind.case !== 'selectExpr') return nameOf(expr);
  const operand = pathOf(expr.exprKind.value.operand);
  return operand && `${operand}.${expr.exprKind.value.field}`;
}

export function usesOf(root: Expr): Uses {
  const uses: Uses = {
    names: new Set(),
    paths: new Set(),
    ends: new Set(),
    functions: new Set(),
    sets: new Set(),
  };
  const visit = (expr: Expr, bound: ReadonlySet<string>, inPath = false): void => {
    const { exprKind: node } = expr;
    const path = pathOf(expr);
    const name = path?.split('.')[0];
    if (path && name && !bound.has(name)) {
      uses.names.add(name);
      if (!inPath) uses.ends.add(path);
      if (path !== name) uses.paths.add(path);
    }
    if (node.case === 'callExpr') uses.functions.add(node.value.function);
    if (node.case === 'callExpr' && node.value.function === 'vouched') uses.sets.add(setOf(node.value));
    childrenOf(expr).forEach((child, index) => {
      // A loop's range and starting value are outside the reach of its variables.
      const inLoop = node.case === 'comprehensionExpr' && index >= 2;
      visit(
        child,
        inLoop ? new Set([...bound, node.value.iterVar, node.value.accuVar]) : bound,
        path !== undefined,
      );
    });
  };
  visit(root, new Set());
  return uses;
}

export function isTypeName(name: string): boolean {
  return TYPES.has(name);
}

/** The tree of `source`, with each name in `holes` replaced by its tree. */
export function build(source: string, holes: Record<string, Expr>): Expr {
  const fill = (expr: Expr): void => {
    const hole = holes[nameOf(expr) ?? ''];
    if (hole) expr.exprKind = hole.exprKind;
    else childrenOf(expr).forEach(fill);
  };
  const { expr } = parse(source);
  fill(expr);
  return expr;
}

export function call(name: string, ...args: Expr[]): Expr {
  const { expr } = parse('f()');
  if (expr.exprKind.case === 'callExpr') Object.assign(expr.exprKind.value, { function: name, args });
  return expr;
}
