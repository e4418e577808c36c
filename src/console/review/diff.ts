import type { Diff, DiffLine } from '../../policy/call/briefing.js';
import { badge, h, section, type Child } from '../dom.js';
import { inPages } from '../values.js';

const FIRST_LINES = 200;
const SIGNS = { same: ' ', added: '+', removed: '-', note: ' ' };

/** The sign is text, so that colour is not the only thing that tells the lines apart. */
function drawLine({ kind, parts }: DiffLine): HTMLElement {
  const words = parts.map((part, index) =>
    index % 2 === 0 ? part : part && h(kind === 'added' ? 'ins' : 'del', {}, part),
  );
  return h(`div.line.${kind}`, {}, h('span.sign', {}, SIGNS[kind]), h('bdi', {}, words));
}

export function diffSection({ path, lines }: Diff): Child {
  const count = (kind: DiffLine['kind']): number => lines.filter((line) => line.kind === kind).length;
  const into = h('div.diff');
  const more = inPages(lines, into, drawLine, FIRST_LINES);
  const title = [
    path.startsWith('args') ? 'What the agent would change' : 'What changes',
    path.includes('.') && h('code', {}, path.replace(/^\w+\./, '')),
    badge(`${count('added')} added`, 'good'),
    badge(`${count('removed')} removed`, 'bad'),
  ];
  return section(title, into, more);
}
