import { scopeFor } from '../context/scope.js';
import type { JsonObject } from '../values/json.js';
import type { Tool } from '../policy.js';
import { fillText } from '../actions/template.js';
import type { Question } from './decision.js';

const LONGEST = 200;

/** The tool's `summary` for one call, on one line. A request is complete without it, so one that fails is left out. */
export function summarize(tool: Tool, { caller, now }: Question, args: JsonObject): string | undefined {
  if (!tool.summary) return undefined;
  try {
    const line = fillText(tool.summary, scopeFor({ caller, args, now, values: {} }, tool));
    const cut = line.length > LONGEST ? `${line.slice(0, LONGEST)}…` : line;
    return cut.replace(/[\n\r\t]+/g, ' ').toWellFormed();
  } catch {
    return undefined;
  }
}
