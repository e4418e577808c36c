import type { Offer } from '../../operations/proxy/offered-tools.js';
import { ToolgateError } from '../../api/error.js';
import { isObject, type Json, type JsonObject } from '../../policy/values/json.js';
import { excerpt } from '../../policy/values/suggest.js';
import { objectsAt, stringAt } from './fields.js';
import { objectIn, stringIn, unmarked } from './wire-json.js';

/** What one entry in a list of tools is. */
export type Listed =
  | { kind: 'client'; name: Json | undefined; description?: Json; schema?: Json }
  /** Tools that the client runs, listed in the entry's own `tools`. */
  | { kind: 'namespace'; name: string }
  /** Tools that the client runs, and whose names only the provider knows. */
  | { kind: 'toolset'; name: string }
  | { kind: 'hosted'; name: string }
  /** The provider's search among the request's own tools, which finds only those that policy has left there. */
  | { kind: 'search' };

/** Which tools a session may be offered, by the names that the manifest uses. */
export type Permit = Record<'client' | 'toolset' | 'hosted', (name: string) => boolean>;

/** A tool that takes free text is judged as if the text were its one argument. */
export const FREE_TEXT = { type: 'object', properties: { input: { type: 'string' } }, required: ['input'] };

/** `functions` is OpenAI's default namespace, and a deferred tool that has none is given its own name as one. */
export function qualifiedName(namespace: Json | undefined, name: string): string {
  const prefix = stringIn(namespace);
  return ['', 'functions', name].includes(prefix) ? name : `${prefix}.${name}`;
}

/** A hosted tool's name is its type, less the version. */
export const hostedName = (type: Json | undefined): string =>
  excerpt(stringIn(type), 100).replace(/(_toolset|_preview)?(_\d{8}|_\d{4}_\d\d_\d\d)?$/, '');

/** All three APIs keep a tool's name in one of these places, in `tools` and in `tool_choice` alike. */
const nameOf = (tool: JsonObject): string => stringIn(objectIn(tool.function ?? tool.custom ?? tool).name);
const NAMED_TYPES: Json[] = ['function', 'custom', 'tool'];

/** Every list of tools in one request: its `tools`, and those that its history adds. */
export class ToolLists {
  readonly offers: Offer[] = [];
  readonly #holders: JsonObject[] = [];
  /** Whether each name or type that `tool_choice` could give is still offered. */
  readonly #stays = new Map<string, boolean>();
  #deferred = { before: 0, after: 0 };

  constructor(
    private readonly body: JsonObject,
    private readonly classify: (tool: JsonObject) => Listed,
  ) {
    this.add(body, 'tools');
  }

  /** Takes in `holder.tools`. */
  add(holder: JsonObject, where: string): void {
    this.#holders.push(holder);
    this.#read(holder, where);
  }

  /** Takes out the tools that the session may not use. */
  keep(permit: Permit): void {
    const { body } = this;
    for (const holder of this.#holders) this.#filter(holder, permit);
    // Providers refuse a search with nothing to find.
    if (this.#deferred.before > 0 && this.#deferred.after === 0 && Array.isArray(body.tools))
      body.tools = body.tools.filter((tool) => this.classify(objectIn(tool)).kind !== 'search');

    const choice = objectIn(body.tool_choice);
    if (!this.#canChoose(choice, permit))
      throw new ToolgateError(
        403,
        'unknown_tool',
        `\`tool_choice\` names \`${excerpt(nameOf(choice) || stringIn(choice.type))}\`, which this session was not given. List it in the session's role, or in \`hosted_tools\` if the provider runs it.`,
      );
    const subset = objectIn(choice.allowed_tools ?? choice);
    if (Array.isArray(subset.tools))
      subset.tools = subset.tools.filter((tool) => this.#canChoose(objectIn(tool), permit));
    // Providers refuse an empty list, and a choice among none.
    if ([body, subset].some(({ tools }) => Array.isArray(tools) && tools.length === 0))
      for (const field of ['tools', 'tool_choice', 'parallel_tool_calls']) delete body[field];
  }

  /** After `keep`: whether a reference by this name still has a tool to point to. */
  isOffered(name: string, permit: Permit): boolean {
    return this.#stays.get(name) ?? permit.client(name);
  }

  #read(holder: JsonObject, where: string, namespace?: string): void {
    objectsAt(holder.tools, where).forEach((tool, index) => {
      const listed = this.classify(tool);
      if (listed.kind === 'namespace') this.#read(tool, `${where}[${index}].tools`, listed.name);
      if (listed.kind !== 'client') return;
      this.offers.push({
        name: qualifiedName(namespace, stringAt(listed.name, `${where}[${index}].name`)),
        description: stringIn(listed.description),
        inputSchema: isObject(listed.schema) ? unmarked(listed.schema) : { type: 'object' },
      });
    });
  }

  #filter(holder: JsonObject, permit: Permit, namespace?: string): boolean {
    if (!Array.isArray(holder.tools)) return false;
    holder.tools = holder.tools.map(objectIn).filter((tool) => {
      const listed = this.classify(tool);
      const stays =
        listed.kind === 'search' ||
        (listed.kind === 'namespace'
          ? this.#filter(tool, permit, listed.name)
          : permit[listed.kind](qualifiedName(namespace, stringIn(listed.name))));
      for (const label of [nameOf(tool), stringIn(tool.type)])
        this.#stays.set(label, stays || this.#stays.get(label) === true);
      if (tool.defer_loading === true && holder.type !== 'tool_search_output') {
        this.#deferred.before++;
        if (stays) this.#deferred.after++;
      }
      return stays;
    });
    return holder.tools.length > 0;
  }

  #canChoose(choice: JsonObject, permit: Permit): boolean {
    if (!NAMED_TYPES.includes(choice.type ?? 'function'))
      return this.#stays.get(stringIn(choice.type)) ?? true;
    return nameOf(choice) === '' || this.isOffered(nameOf(choice), permit);
  }
}

/** The fields with which OpenAI and compatible services switch on a hosted tool, and that tool's name. */
export const OPENAI_HOSTED_FIELDS = {
  web_search_options: 'web_search',
  search_parameters: 'web_search',
  mcp_servers: 'mcp',
  plugins: 'plugins',
  data_sources: 'data_sources',
};

/** Takes out the fields that switch on a hosted tool which is not allowed. Gives the names of those that stay. */
export function keepHostedFields(body: JsonObject, names: Record<string, string>, permit: Permit): string[] {
  return Object.entries(names).flatMap(([field, name]) => {
    const value = body[field];
    if (!value || (Array.isArray(value) && value.length === 0)) return [];
    if (permit.hosted(name)) return [name];
    delete body[field];
    return [];
  });
}
