import { Document, visit } from 'yaml';
import { INVISIBLE } from '../policy/values/invisible.js';
import type { Discovered } from './discovered.js';
import type { Scenario } from './scenario.js';

const NEEDS_ESCAPE = new RegExp(`[\\t\\n]|${INVISIBLE.source}`, 'u');

function escaped(character: string): string {
  const code = (character.codePointAt(0) ?? 0).toString(16);
  return code.length > 4 ? `\\U${code.padStart(8, '0')}` : `\\u${code.padStart(4, '0')}`;
}

export function toYaml(value: unknown): string {
  const document = new Document(value, { aliasDuplicateObjects: false });
  visit(document, {
    Scalar(_, node) {
      // Bare, `<<` would be read as a merge, and an invisible character would be hidden from a reviewer.
      if (node.value === '<<' || (typeof node.value === 'string' && NEEDS_ESCAPE.test(node.value)))
        node.type = 'QUOTE_DOUBLE';
    },
  });
  return document
    .toString({ lineWidth: 0, blockQuote: false, doubleQuotedAsJSON: true })
    .replace(INVISIBLE, escaped);
}

/** The text of a scenario file, under a comment of `notes`. */
export function writeScenarios(
  notes: string[],
  scenarios: Scenario[],
  discovered: Discovered[] = [],
): string {
  const comment = notes.map((note) => `# ${note.replace(new RegExp(NEEDS_ESCAPE, 'gu'), ' ')}\n`).join('');
  return comment + toYaml({ ...(discovered.length > 0 && { discovered }), scenarios });
}
