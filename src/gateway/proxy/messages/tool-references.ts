import type { Json, JsonObject } from '../../../policy/values/json.js';
import { objectsAt } from '../fields.js';
import { isToolReference } from '../results.js';
import type { Permit, ToolLists } from '../tool-lists.js';
import { objectIn, stringIn } from '../wire-json.js';

const CHANGES: Json[] = ['tool_addition', 'tool_removal'];
const NONE_FOUND = 'No tool was found.';

/** The blocks in a history that define a tool or point to one. The provider refuses a pointer to a tool that is gone. */
export class ToolReferences {
  readonly #definitions = new Map<JsonObject, JsonObject>();

  constructor(private readonly tools: ToolLists) {}

  read(block: JsonObject, where: string): void {
    for (const change of objectsAt(block.tool_changes, `${where}.tool_changes`)) this.read(change, where);
    const { definition } = objectIn(block.tool);
    if (!CHANGES.includes(block.type ?? null) || !definition) return;
    const holder = { tools: [definition] };
    this.tools.add(holder, where);
    this.#definitions.set(block, holder);
  }

  /** After the tools have been filtered: `blocks`, less what points to one that was taken out. */
  keep(blocks: Json[], permit: Permit): Json[] {
    const stays = (reference: Json): boolean =>
      !isToolReference(reference) || this.tools.isOffered(stringIn(objectIn(reference).tool_name), permit);
    return blocks.map(objectIn).filter((block) => {
      const { content, tool_changes: changes } = block;
      if (Array.isArray(changes)) block.tool_changes = this.keep(changes, permit);
      if (block.type === 'tool_result' && Array.isArray(content) && !content.every(stays))
        block.content = content.some(stays) ? content.filter(stays) : NONE_FOUND;
      const found = objectIn(content);
      if (Array.isArray(found.tool_references)) found.tool_references = found.tool_references.filter(stays);
      return !CHANGES.includes(block.type ?? null) || this.#changeStays(block, permit);
    });
  }

  #changeStays(change: JsonObject, permit: Permit): boolean {
    const defined = this.#definitions.get(change);
    if (defined) return objectsAt(defined.tools, 'tools').length > 0;
    const { type, name } = objectIn(change.tool);
    return type === 'tool_reference' ? this.tools.isOffered(stringIn(name), permit) : permit.hosted('mcp');
  }
}
