import { isMap, isSeq, parseDocument } from 'yaml';
import { z } from 'zod';
import { ManifestError } from '../../policy/manifest/problems.js';
import { toolSchema } from '../../policy/manifest/tool.js';
import { parseWith, readYaml } from '../../policy/manifest/yaml.js';
import type { Proposal } from './by-rule.js';
import { excerpt } from '../../policy/values/suggest.js';

const HEADER = `# A draft: nothing in it is in force. Read each entry, correct or delete it, and then run
# \`toolgate propose --accept\`. Quoted descriptions are the servers' own words, and may be false.
`;

/** Text from a server or a model, as part of one comment: a line break in it would start a line of policy. */
function comment(text: string, length = 200): string {
  return excerpt(text.replace(/[\s\u0085]+/g, ' ').trim(), length).replace(/[\ufffe\uffff]/g, '\ufffd');
}

function entryOf({
  name,
  description,
  by,
  note,
  side_effect,
  call_policy,
  result_policy,
}: Proposal): string[] {
  const why = ({ reason }: { reason: string }): string =>
    `# ${by === 'model' ? 'model: ' : ''}${comment(reason)}`;
  const call =
    call_policy.value === 'ask_once_tainted'
      ? [
          `    call_policy: ${why(call_policy)}`,
          '      - { when: session.safe, action: allow_always }',
          '      - { action: require_approval }',
        ]
      : [`    call_policy: ${call_policy.value} ${why(call_policy)}`];
  return [
    `  - name: ${JSON.stringify(name)}`,
    ...(description.trim() ? [`    # Described as: "${comment(description, 160)}"`] : []),
    ...(note ? [`    # Drafted by rule: ${comment(note)}`] : []),
    `    side_effect: ${side_effect.value} ${why(side_effect)}`,
    ...call,
    `    result_policy: ${result_policy.value} ${why(result_policy)}`,
  ];
}

export function draftText(proposals: Proposal[]): string {
  return `${HEADER}tools:\n${proposals.map((proposal) => `${entryOf(proposal).join('\n')}\n`).join('\n')}`;
}

const draftSchema = z.strictObject({ tools: z.array(toolSchema) });

/** The manifest with the draft's entries added and its comments kept. An entry that it has already is never replaced. */
export function withDraft(
  manifest: string,
  draft: { text: string; file: string },
): { text: string; added: string[]; skipped: string[] } {
  const { tools } = parseWith(draftSchema, readYaml(draft.text, draft.file));
  const entries = parseDocument(draft.text).get('tools');
  const document = parseDocument(manifest);
  if (!document.has('tools')) document.set('tools', document.createNode([]));
  const list = document.get('tools');
  if (!isSeq(list) || !isSeq(entries))
    throw new ManifestError([`${draft.file}: \`tools\` is not a plain list; copy the entries by hand`]);

  const present = new Set(list.items.map((item) => (isMap(item) ? item.get('name') : undefined)));
  const [added, skipped]: [string[], string[]] = [[], []];
  tools.forEach(({ name }, index) => {
    (present.has(name) ? skipped : added).push(name);
    if (!present.has(name)) list.items.push(entries.items[index]);
    present.add(name);
  });
  list.flow = false;
  return { text: document.toString({ lineWidth: 0 }), added, skipped };
}
