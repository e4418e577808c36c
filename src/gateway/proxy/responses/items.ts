import { own, type Json, type JsonObject } from '../../../policy/values/json.js';
import type { Proposal } from '../../../store/calls/proxied.js';
import { FREE_TEXT, hostedName, qualifiedName, type Listed } from '../tool-lists.js';
import { argumentText, freeTextArguments, freeTextIn } from '../wire-calls.js';
import { objectIn, readWire, stringIn, without } from '../wire-json.js';

/** One type of call that the client runs. */
interface CallType {
  /** The name that policy knows it by, where the item has none. */
  name?: string;
  /** The item's fields that hold the arguments. */
  fields: string[];
  read(item: JsonObject): string;
  write(args: string): JsonObject;
}

const builtIn = (name: string, field: string): CallType => ({
  name,
  fields: [field],
  read: (item) => argumentText(item[field]),
  write: (args) => ({ [field]: readWire(args) ?? {} }),
});

const actionsIn = ({ action, actions }: JsonObject): JsonObject => ({
  ...(action ? { action } : {}),
  ...(actions ? { actions } : {}),
});

const FUNCTION: CallType = {
  fields: ['arguments'],
  read: (item) => argumentText(item.arguments),
  write: (args) => ({ arguments: args }),
};
const CALL_TYPES: Record<string, CallType> = {
  function_call: FUNCTION,
  custom_tool_call: {
    fields: ['input'],
    read: ({ input }) => freeTextArguments(input),
    write: (args) => ({ input: freeTextIn(args) }),
  },
  apply_patch_call: builtIn('apply_patch', 'operation'),
  local_shell_call: builtIn('local_shell', 'action'),
  shell_call: builtIn('shell', 'action'),
  tool_search_call: builtIn('tool_search', 'arguments'),
  computer_call: {
    name: 'computer',
    fields: ['action', 'actions'],
    read: (item) => argumentText(actionsIn(item)),
    write: (args) => actionsIn(readWire(args) ?? {}),
  },
};

/** The items that hosted tools leave, and the name of each one's tool. */
const HOSTED_ITEMS: Record<string, string> = {
  web_search_call: 'web_search',
  file_search_call: 'file_search',
  code_interpreter_call: 'code_interpreter',
  image_generation_call: 'image_generation',
  mcp_list_tools: 'mcp',
  mcp_call: 'mcp',
  mcp_approval_request: 'mcp',
  mcp_approval_response: 'mcp',
  program: 'programmatic_tool_calling',
  program_output: 'programmatic_tool_calling',
};
const OPAQUE: Json[] = [
  'reasoning',
  'compaction',
  'compaction_trigger',
  'context_compaction',
  'configuration_update',
];

/** The type is the same whether a shell runs at the client or in the provider's container. */
export const HOSTED_SHELL = 'hosted_shell';
const inContainer = ({ environment }: JsonObject): boolean =>
  (objectIn(environment).type ?? 'local') !== 'local';

export function classify(tool: JsonObject): Listed {
  const { type, name, description, parameters: schema } = tool;
  switch (type) {
    case 'function':
      return { kind: 'client', name, description, schema };
    case 'custom':
      return { kind: 'client', name, description, schema: FREE_TEXT };
    case 'namespace':
      return { kind: 'namespace', name: stringIn(name) };
    case 'tool_search':
      return tool.execution === 'client'
        ? { kind: 'client', name: type, description, schema }
        : { kind: 'search' };
    case 'shell':
      return inContainer(tool) ? { kind: 'hosted', name: HOSTED_SHELL } : { kind: 'client', name: type };
    case 'apply_patch':
    case 'local_shell':
      return { kind: 'client', name: type };
    case 'computer':
    case 'computer_use_preview':
      return { kind: 'client', name: 'computer' };
    default:
      return { kind: 'hosted', name: hostedName(type) };
  }
}

export function hostedToolIn(item: JsonObject): string | undefined {
  const type = stringIn(item.type);
  if (type === 'shell_call') return inContainer(item) ? HOSTED_SHELL : undefined;
  return type.startsWith('openrouter:') ? hostedName(type) : own(HOSTED_ITEMS, type);
}

/** A search or its result that says nothing of who ran it is the client's if it has a `call_id`. */
const isHostedSearch = ({ type, execution, call_id: id }: JsonObject): boolean =>
  (type === 'tool_search_call' || type === 'tool_search_output') &&
  (execution ? execution === 'server' : !id);

/** An item that the client has nothing to do with but send it back. In a reply, a shell's output is a hosted shell's. */
export function isProviderItem(item: JsonObject): boolean {
  return (
    OPAQUE.includes(item.type ?? null) ||
    item.type === 'shell_call_output' ||
    isHostedSearch(item) ||
    hostedToolIn(item) !== undefined
  );
}

export const isClientCall = (item: JsonObject): boolean =>
  own(CALL_TYPES, stringIn(item.type)) !== undefined && !isProviderItem(item);

/** Whatever has no type is a function's call. */
const typeOf = ({ type }: JsonObject): CallType => own(CALL_TYPES, stringIn(type)) ?? FUNCTION;

export function proposalIn(item: JsonObject): Proposal {
  const type = typeOf(item);
  return {
    id: stringIn(item.call_id),
    name: type.name ?? qualifiedName(item.namespace, stringIn(item.name)),
    args: type.read(item),
    rest: without(item, 'call_id', ...type.fields),
  };
}

export function itemFor({ id, name, args, rest }: Proposal): JsonObject {
  return {
    ...(rest.type ? {} : { type: 'function_call', name }),
    ...rest,
    call_id: id,
    ...typeOf(rest).write(args),
  };
}
