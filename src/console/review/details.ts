import type { Call, Origin } from '../../policy/call/call.js';
import type { Review } from '../../api/console.js';
import { badge, h, joined, named, section, type Child, type Tone } from '../dom.js';
import { isOpen } from '../status.js';
import { moment } from '../time.js';
import { drawValue, inPages, isRecord, text } from '../values.js';
import { diffSection } from './diff.js';
import { drawChanges, previewSection } from './preview.js';

const SOURCES: Record<Origin['source'], [words: string, tone: Tone]> = {
  user: ["the user's own words", 'good'],
  safe: ['a safe result', 'good'],
  sensitive: ['a sensitive result', 'warn'],
  untrusted: ['an untrusted result', 'bad'],
  agent: ['the agent alone', 'plain'],
};

const UNDO_STATES: Record<string, [words: string, tone: Tone]> = {
  running: ['Being undone', 'warn'],
  done: ['Undone', 'plain'],
  failed: ['The undo failed', 'bad'],
  in_doubt: ['The undo is in doubt', 'warn'],
};

/** One badge for each source, with the paths that it covers when there are several sources. */
function origins(name: string, all: Origin[]): Child {
  const within = all.filter(
    ({ path }) => path === name || path.startsWith(`${name}.`) || path.startsWith(`${name}[`),
  );
  const groups = new Map<string, Origin[]>();
  for (const origin of within) {
    const key = `${origin.source} ${origin.tool}`;
    groups.set(key, [...(groups.get(key) ?? []), origin]);
  }
  const badges = [...groups.values()].map((group) => {
    const { source, tool } = group[0] as Origin;
    const [words, tone] = SOURCES[source];
    const paths = group.map(({ path }) => path).join(', ');
    return badge([groups.size > 1 && `${paths} `, `from ${words}`, tool && ` of ${tool}`], tone);
  });
  return badges.length > 0 && h('div.origins', {}, badges);
}

function argumentsSection({ args, approval }: Call): HTMLElement {
  if (!isRecord(args)) return section('Arguments', drawValue(args));
  if (Object.keys(args).length === 0) return section('Arguments', h('p.quiet', {}, 'None.'));
  const edited = new Set(approval?.edited?.changes.map(({ argument }) => argument));
  const into = h('dl.pairs.arguments');
  const more = inPages(Object.entries(args), into, ([name, value]) => {
    const origin = edited.has(name)
      ? h('div.origins', {}, badge('edited by an approver', 'warn'))
      : origins(name, approval?.provenance ?? []);
    return [h('dt', {}, name), h('dd', {}, drawValue(value, 1), origin)];
  });
  return section('Arguments', into, more);
}

function reasonsSection({ briefing, rule, error }: Call): Child {
  if (!briefing) return rule && section('Rule', h('p', {}, error?.message, ' ', h('code.rule', {}, rule)));
  return section(
    'Why it needs approval',
    briefing.why.map((reason) => h('p', {}, reason)),
  );
}

function factsSection({ briefing }: Call): Child {
  return briefing?.facts && section('Facts that the rules read', drawValue(briefing.facts));
}

function restOfPreview({ preview, briefing }: Call): Child {
  if (!briefing?.diffs.some(({ path }) => path.startsWith('preview'))) return previewSection(preview);
  return briefing.rest_of_preview !== undefined && previewSection(briefing.rest_of_preview);
}

function undoSection({ status, undo, side_effect: sideEffect, policy_version: version }: Call): Child {
  if (!sideEffect || ['denied', 'rejected', 'expired', 'cancelled', 'failed'].includes(status))
    return undefined;
  if (sideEffect === 'read')
    return section('Undo', h('p.quiet', {}, 'It only reads, so there is nothing to undo.'));
  if (!undo) return section('Undo', h('p', {}, badge('Cannot be undone', 'bad')));
  // An undo's `when` is only evaluated just before the effect.
  const planned: [string, Tone] =
    isOpen(status) && undo.via.endsWith('`when` allows')
      ? ['May not be undoable', 'warn']
      : ['Can be undone', 'good'];
  // A principal is told neither the version of the policy nor how the undo works.
  const [words, tone] = UNDO_STATES[undo.state] ?? planned;
  return section('Undo', h('p', {}, badge(words, tone), version && ` by ${undo.via}`));
}

function editSection({ approval }: Call): Child {
  if (!approval?.edited) return undefined;
  const changes = approval.edited.changes.map(({ argument, from, to }) => ({
    field: argument,
    before: from,
    after: to,
  }));
  return section(h('span', {}, 'Edited by ', named(approval.edited.by)), drawChanges(changes));
}

/** Everything that a vote is about. It is drawn once for a digest, and no live update touches it. */
export function details({ call, description }: Review): Child {
  const { principal, agent, reason, approval, briefing } = call;
  const request = briefing?.user_request;
  const who = [
    principal && ['For ', named(principal)],
    agent && ['by agent ', named(agent)],
    moment(call.created_at),
  ];
  return [
    description && h('div.description', {}, text(description)),
    h('p.quiet', {}, joined(who, ' · ')),
    approval?.asked_again && h('p.notice.warn', {}, h('strong', {}, 'Asked again. '), approval.asked_again),
    request && section(briefing.yours ? 'You asked' : 'The user asked', h('blockquote', {}, text(request))),
    briefing?.diffs.map(diffSection),
    h(
      'div.columns',
      {},
      h(
        'div',
        {},
        argumentsSection(call),
        reason &&
          section(['Reason', badge("the agent's own claim, not checked")], h('blockquote', {}, text(reason))),
        reasonsSection(call),
      ),
      h(
        'div',
        {},
        editSection(call),
        restOfPreview(call),
        factsSection(call),
        call.target && section('Runs on', h('p', {}, text(call.target))),
        undoSection(call),
      ),
    ),
  ];
}
