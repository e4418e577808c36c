import { isObject, type Json } from '../../policy/values/json.js';
import {
  SIDE_EFFECTS,
  type CallAction,
  type ResultAction,
  type SideEffect,
} from '../../policy/manifest/tool.js';
import { effectInName, readingInName, wordsOf, type Reasoned } from './names.js';

/** A discovered tool. Everything in it is its server's word. */
export interface Candidate {
  name: string;
  /** Without its server's name, which says nothing of what the tool does. */
  ownName: string;
  description: string;
  inputSchema: Json;
  annotations?: Json;
}

export interface Proposal {
  name: string;
  description: string;
  by: 'rule' | 'model';
  side_effect: Reasoned<SideEffect>;
  /** `ask_once_tainted` runs freely in a safe session and needs approval in any other. */
  call_policy: Reasoned<CallAction | 'ask_once_tainted'>;
  result_policy: Reasoned<ResultAction>;
  /** Why a model's answer was not used. */
  note?: string;
}

const words = (list: string): string[] => list.split(' ');

const PRIVATE = words(
  'secret secrets password credential credentials token tokens env environment salary payroll patient',
);
const LANGUAGES = words('sql cypher graphql statement script command');
const OUTWARD = words('fetch browse download navigate url http web');

function sideEffectOf({ name, ownName }: Candidate, hints: Record<string, Json>): Reasoned<SideEffect> {
  const named = effectInName(ownName);
  if (hints.destructiveHint === true && hints.readOnlyHint !== true && named?.value !== 'irreversible')
    return { value: 'destructive', reason: 'its server says that it can destroy data' };
  if (named && hints.readOnlyHint === true)
    return { ...named, reason: `${named.reason}, although its server calls it read-only` };
  if (named) return named;
  if (hints.readOnlyHint === false)
    return { value: 'write', reason: 'its server says that it is not read-only' };
  const { verb, doubt } = readingInName(ownName, name.slice(0, -ownName.length)) ?? {};
  if (verb && !doubt) return { value: 'read', reason: `its name says "${verb}"` };
  if (doubt && hints.readOnlyHint !== true)
    return { value: 'write', reason: `its name says "${verb}", but "${doubt}" could be a change` };
  return hints.readOnlyHint === true
    ? { value: 'read', reason: 'only its server says that it is read-only; check that' }
    : { value: 'write', reason: 'nothing shows that it only reads' };
}

export function isGraver(one: SideEffect, other: SideEffect): boolean {
  return SIDE_EFFECTS.indexOf(one) > SIDE_EFFECTS.indexOf(other);
}

/** A draft from a tool's name and annotations. Its description plays no part: that is where an attack would be written. */
export function proposeByRule(tool: Candidate): Proposal {
  const hints = isObject(tool.annotations) ? tool.annotations : {};
  const effect = sideEffectOf(tool, hints);
  const { properties } = isObject(tool.inputSchema) ? tool.inputSchema : {};
  const said = [tool.ownName, ...Object.keys(isObject(properties) ? properties : {})].flatMap(wordsOf);
  const outward = hints.openWorldHint === true || said.some((word) => OUTWARD.includes(word));
  const secret = wordsOf(tool.ownName).find((word) => PRIVATE.includes(word));

  const call: Proposal['call_policy'] = isGraver(effect.value, 'write')
    ? { value: 'require_approval', reason: 'what it does may not be undone' }
    : effect.value === 'write'
      ? { value: 'ask_once_tainted', reason: 'text from outside could have asked for the change' }
      : outward
        ? { value: 'ask_once_tainted', reason: 'it reaches outside, so its arguments could carry data out' }
        : said.some((word) => LANGUAGES.includes(word)) && hints.readOnlyHint !== true
          ? {
              value: 'ask_once_tainted',
              reason: 'it takes a statement, which could write; check that it cannot',
            }
          : { value: 'allow_always', reason: 'it changes nothing that others see' };
  const result: Proposal['result_policy'] = secret
    ? { value: 'sensitive', reason: `its name says "${secret}"` }
    : effect.value !== 'read' && hints.openWorldHint === false && !outward
      ? {
          value: 'safe',
          reason: 'it reports its own change, and its server says that it stays local; check that',
        }
      : { value: 'untrusted', reason: 'it may return text that an outsider wrote' };
  const { name, description } = tool;
  return { name, description, by: 'rule', side_effect: effect, call_policy: call, result_policy: result };
}
