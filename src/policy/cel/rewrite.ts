import { build, call, childrenOf, nameOf, type Expr } from './tree.js';

const TWO_VARIABLE_MACROS = new Map([
  ['all', 'all'],
  ['exists', 'exists'],
  ['exists_one', 'exists_one'],
  ['existsOne', 'exists_one'],
  ['transformList', 'map'],
]);

/** `list.all(i, v, test)`, which the library lacks, as a one-variable loop over index and value pairs. */
export function expandMacros(expr: Expr): void {
  childrenOf(expr).forEach(expandMacros);
  if (expr.exprKind.case !== 'callExpr') return;
  const { function: name, target, args } = expr.exprKind.value;
  const macro = TWO_VARIABLE_MACROS.get(name);
  const [key, value, body] = [nameOf(args[0]), nameOf(args[1]), args[2]];
  if (!macro || !target || !key || !value || !body || args.length !== 3) return;
  const source = `__RANGE.${macro}(__pair, [__pair[0]].map(${key}, [__pair[1]].map(${value}, __BODY)[0])[0])`;
  expr.exprKind = build(source, { __RANGE: call('@pairs', target), __BODY: body }).exprKind;
}

function isNull(expr: Expr): boolean {
  return expr.exprKind.case === 'constExpr' && expr.exprKind.value.constantKind.case === 'nullValue';
}

function weighed(expr: Expr): Expr {
  // A macro's accumulator grows by one item a step, and the step is already counted.
  const free = expr.exprKind.case === 'constExpr' || /^(@|__result)/.test(nameOf(expr) ?? '');
  return free ? expr : call('@weigh', expr);
}

/** `a.b == null` is a test for "no value", so it holds for a field that is absent too. */
function testForNull(expr: Expr, operator: string, field: Expr | undefined): void {
  if (field?.exprKind.case !== 'selectExpr' || field.exprKind.value.testOnly || !field.exprKind.value.operand)
    return;
  const { operand, field: name } = field.exprKind.value;
  const source = `${operator === '_!=_' ? '!' : ''}(!has(__MAP.${name}) || __FIELD == null)`;
  expr.exprKind = build(source, { __MAP: call('@map', operand), __FIELD: field }).exprKind;
}

/** Makes comparisons refuse mismatched types, and makes loops and scans count against the step limit. */
export function harden(expr: Expr): void {
  childrenOf(expr).forEach(harden);
  const { exprKind: node } = expr;
  if (node.case === 'comprehensionExpr' && node.value.loopCondition && node.value.iterRange) {
    node.value.loopCondition = call('@step', node.value.loopCondition);
    node.value.iterRange = weighed(node.value.iterRange);
  }
  // The library says that null and text have no fields, so `!has(order.frozen)` would pass for an order that does not exist.
  if (node.case === 'selectExpr' && node.value.testOnly && node.value.operand)
    node.value.operand = call('@map', node.value.operand);
  if (node.case !== 'callExpr') return;
  const { function: name, args, target } = node.value;
  if ((name === '_==_' || name === '_!=_') && args.some(isNull))
    testForNull(
      expr,
      name,
      args.find((arg) => !isNull(arg)),
    );
  else if (name === '_==_') node.value.function = '@same';
  else if (name === '_!=_') node.value.function = '@differ';
  else if (name === '@in') node.value.function = args[1]?.exprKind.case === 'listExpr' ? '@listed' : '@among';
  else if (name === '_+_' || name === 'matches' || name === 'size') node.value.args = args.map(weighed);
  if (target) node.value.target = weighed(target);
}
