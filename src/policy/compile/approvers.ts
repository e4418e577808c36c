import type { ToolSpec } from '../manifest/tool.js';
import type { Approvers } from '../policy.js';
import { hint } from '../values/suggest.js';
import type { Template } from '../actions/template.js';
import { CALLER_NAMES } from './names.js';
import type { RuleSite } from './rules.js';

const DEFAULT_APPROVAL_TIMEOUT_MS = 15 * 60_000;

function rememberOf({ approval }: ToolSpec, { findings, path, vocabulary }: RuleSite): Approvers['remember'] {
  if (!approval?.remember) return undefined;
  const { same, for: forMs, max } = approval.remember;
  const { args, owner } = vocabulary;
  // A misspelt name is left out of every call, and so would be the same in all of them.
  const known = args && (args.closed || args.names.length > 0) ? args.names : same;
  for (const name of same.filter((one) => !known.includes(one)))
    findings.problem(
      [...path, 'approval', 'remember', 'same'],
      `\`${name}\` is not an argument of ${owner}${hint(name, known)}`,
    );
  return { same, forMs, max };
}

export function approversOf(spec: ToolSpec, site: RuleSite): Approvers {
  const { manifest, findings, path } = site;
  const {
    by = 'approvers',
    approvers = [],
    quorum = 1,
    timeout = DEFAULT_APPROVAL_TIMEOUT_MS,
    escalate,
  } = { ...manifest.defaults.approval, ...spec.approval };
  if (spec.approval?.escalate && spec.approval.escalate.after >= timeout) {
    findings.problem(
      [...path, 'approval', 'escalate', 'after'],
      'the request would lapse before it escalates; make `after` shorter than `timeout`',
    );
  }
  // These are part of the tool's fingerprint, so a key that is not in use is not there.
  const remember = rememberOf(spec, site);
  const added = { ...(by !== 'approvers' && { by }), ...(remember && { remember }) };
  if (by !== 'principal')
    return {
      groups: approvers,
      quorum,
      timeoutMs: timeout,
      escalate: escalate && { afterMs: escalate.after, to: escalate.to },
      ...added,
    };
  for (const key of ['approvers', 'quorum', 'escalate'] as const) {
    if (spec.approval?.[key] !== undefined)
      findings.problem(
        [...path, 'approval', key],
        `under \`by: principal\` no approver is asked, so \`${key}\` would do nothing; set \`by: both\` or \`by: approvers\``,
      );
  }
  return { groups: [], quorum: 1, timeoutMs: timeout, ...added };
}

/** It reads no fact and no preview, because the agent and every notification channel may see it. */
export function compileSummary(
  { summary }: ToolSpec,
  { findings, path, vocabulary }: RuleSite,
): Template | undefined {
  const within = { ...vocabulary, names: CALLER_NAMES };
  // `{cents / 100:.2f}` is a number with two decimals.
  const asCel = (part: string): string => part.replace(/^(.+):\.(\d)f$/s, "'%.$2f'.format([double($1)])");
  return summary
    ?.split(/\{([^{}]+)\}/)
    .map((part, index) =>
      index % 2 === 0 ? part : findings.expression([...path, 'summary'], asCel(part), within),
    );
}
