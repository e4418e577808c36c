import { Document, isCollection, isMap, visit, type Node } from 'yaml';
import type { Json, JsonObject } from '../../policy/values/json.js';
import type { LeftOut } from './operations.js';
import type { ImportedTool } from './tools.js';

const LINE = 100;

/** A document's text on one line, with nothing that could end a comment or steer a terminal. */
export const oneLine = (text: string): string => text.replace(/[\s\p{Cc}\p{Cf}]+/gu, ' ');

/** Small maps and lists go on one line, as a person would write them. */
function yamlOf(value: Json, indent: string): string {
  const document = new Document(value, { aliasDuplicateObjects: false });
  const flowIfSmall = (_: unknown, node: Node): void => {
    if (!isCollection(node) || node === document.contents) return;
    const json = JSON.stringify(node);
    // An argument with nothing nested in it stays on one line, however long its description.
    const isPlainField =
      isMap(node) && /^\{"type":(\[|"\w+")/.test(json) && !/"(properties|anyOf)":/.test(json);
    node.flow = isPlainField || json.length <= LINE;
  };
  visit(document, { Map: flowIfSmall, Seq: flowIfSmall });
  return document
    .toString({ lineWidth: 0, blockQuote: false })
    .replace(/^(?=[^\n])(?<![\u2028\u2029])/gm, indent);
}

export function toolText({ entry, notes, offer }: ImportedTool): string {
  const above = notes.map((note) => `  # ${oneLine(note)}\n`).join('');
  const offered =
    offer &&
    `    # To check, and then uncomment${offer.from.length > 0 ? ` (from ${offer.from.join(' and ')})` : ''}:\n${yamlOf(offer.actions, '    # ')}`;
  return `${above}${yamlOf(entry, '    ').replace('    ', '  - ')}${offered ?? ''}`;
}

export interface Parts {
  source: string;
  secrets: JsonObject;
  apis: JsonObject;
  /** Each as `toolText` wrote it. */
  tools: string[];
  leftOut: LeftOut[];
}

const NO_SECRETS = `# The document names no way to sign in. If the API wants a token, uncomment this
# and give the API \`auth: { bearer: token }\`.
# secrets:
#   token: { env: API_TOKEN }
`;

export function manifestText({ source, secrets, apis, tools, leftOut }: Parts): string {
  const omitted = leftOut
    .map(({ operation, reason }) => `#   ${oneLine(`${operation}: ${reason}`)}\n`)
    .join('');
  return `# Imported from ${oneLine(source)}. Read it before an agent uses it:
# - Each \`side_effect\` is a guess from the HTTP method. A search sent by POST is a read, and a GET can have an effect.
# - Every write asks for approval and every result is untrusted, until you loosen that tool by tool.
# - No rule says whose records a caller may touch. Add \`authorization\`, and remove the tools that you do not need.
version: 1

# A session has one role. A tool that its role does not list cannot be called or seen.
roles:
  agent: ["*"]

${Object.keys(secrets).length > 0 ? `secrets:\n${yamlOf(secrets, '  ')}` : NO_SECRETS}
apis:
${yamlOf(apis, '  ')}
tools:
${tools.join('\n')}${omitted && `\n# Left out:\n${omitted}`}`;
}
