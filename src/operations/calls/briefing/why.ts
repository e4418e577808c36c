import { LABELS } from '../../../policy/context/scope.js';
import type { Reason } from '../../../policy/decide/decision.js';
import { textOf } from '../../../policy/values/json.js';
import type { Tool } from '../../../policy/policy.js';
import { excerpt } from '../../../policy/values/suggest.js';
import type { CallRow } from '../../../store/calls/calls.js';

const MAX_VALUES = 5;
const UNWORDED = 'the call policy asks for approval';

/** A rule's message may start with the name of an argument, which must keep its case. */
const sentence = (text: string): string =>
  text.replace(/^(this|the)\b/, (word) => `T${word.slice(1)}`).replace(/(?<![.!?])$/, '.');

/** What made a call policy ask, where its author gave no message. */
function circumstances({ basis, args = {} }: CallRow): string[] {
  // A rule may also ask about the value of a fact, which is not for every reader.
  const sent = textOf(args);
  const labels = LABELS.flatMap((label) => {
    const cause = basis?.labels[label];
    return cause ? `This session has read ${label} data, from ${cause.tool}.` : [];
  });
  const doubted = Object.entries(basis?.trusted ?? {}).flatMap(([value, trusted]) =>
    trusted || !sent.includes(value) ? [] : `“${excerpt(value)}”`,
  );
  const unvouched = Object.entries(basis?.vouched ?? {}).flatMap(([set, answers]) =>
    Object.entries(answers).flatMap(([value, found]) =>
      found || !sent.includes(value) ? [] : `“${excerpt(value)}” is not among the ${set}.`,
    ),
  );
  const more = doubted.length > MAX_VALUES ? ` and ${doubted.length - MAX_VALUES} more` : '';
  const values = `${doubted.slice(0, MAX_VALUES).join(', ')}${more} did not come from the user or from a safe result.`;
  return [...labels, ...(doubted.length > 0 ? [values] : []), ...unvouched.slice(0, MAX_VALUES)];
}

function inWords({ rule, message }: Reason, call: CallRow, tool?: Tool): string[] {
  if (rule === 'approval.when') return [`This tool needs approval when ${message}.`];
  if (!message.startsWith(UNWORDED)) return [sentence(message)];
  const asking = tool?.callPolicy.findIndex(({ id }) => id === rule) ?? -1;
  const condition = tool?.callPolicy[asking]?.test?.source;
  const unless = (tool?.callPolicy.slice(0, Math.max(asking, 0)) ?? []).flatMap(({ action, test, shadow }) =>
    action === 'allow_always' && test && !shadow ? test.source : [],
  );
  const always = asking === 0 && !condition;
  const found = always ? [] : circumstances(call);
  if (condition) return [`This tool needs approval when ${condition}.`, ...found];
  if (found.length > 0) return found;
  return [
    unless.length > 0
      ? `This tool needs approval unless ${unless.join(', or ')}.`
      : 'The policy asks for approval of this tool.',
  ];
}

/** Why people are asked, with no rule's id in it. */
export function whyAsked(call: CallRow, tool?: Tool): string[] {
  return [...new Set(call.approval?.reasons.flatMap((reason) => inWords(reason, call, tool)))];
}
