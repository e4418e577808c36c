import { own, type JsonObject } from '../../../policy/values/json.js';
import { objectsAt } from '../fields.js';
import { textFormat, type ResultFormat } from '../results.js';
import { stringIn, writeWire } from '../wire-json.js';

export const TEXT_OUTPUT = textFormat('output', 'input_text');

/** One white pixel: a screenshot's place can hold nothing but an image. */
const BLANK_SCREEN =
  'data:image/png;base64,iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGP4DwABAQEAsTj2FAAAAABJRU5ErkJggg==';

const SHELL: ResultFormat = {
  content: ({ output }) => writeWire(objectsAt(output, 'input[].output')),
  replace: (item, stdout) =>
    void (item.output = [{ stdout, stderr: '', outcome: { type: 'exit', exit_code: 1 } }]),
  rewrite(item, change = (text) => text, notes) {
    const runs = objectsAt(item.output, 'input[].output');
    for (const run of runs)
      for (const stream of ['stdout', 'stderr']) if (run[stream]) run[stream] = change(stringIn(run[stream]));
    const last = runs.at(-1);
    if (last) last.stdout = [stringIn(last.stdout), ...notes].join('\n');
  },
};

const FORMATS: Record<string, ResultFormat> = {
  function_call_output: TEXT_OUTPUT,
  custom_tool_call_output: TEXT_OUTPUT,
  local_shell_call_output: TEXT_OUTPUT,
  apply_patch_call_output: TEXT_OUTPUT,
  shell_call_output: SHELL,
  // These two have no place for text.
  computer_call_output: {
    content: ({ output = null }) => [output],
    replace: (item) => void (item.output = { type: 'computer_screenshot', image_url: BLANK_SCREEN }),
    rewrite: () => undefined,
  },
  tool_search_output: {
    content: ({ tools = [] }) => writeWire(tools),
    replace: (item) => void (item.tools = []),
    rewrite: () => undefined,
  },
};

/** Undefined for an item that is no tool's result. */
export const outputFormatOf = ({ type }: JsonObject): ResultFormat | undefined =>
  own(FORMATS, stringIn(type));

/** A local shell's output is documented to name its call in `id`, and most clients use `call_id`. */
export const callIdOf = ({ type, id, call_id: callId }: JsonObject): JsonObject[string] | undefined =>
  callId ?? (type === 'local_shell_call_output' ? id : undefined);

/** A result for `call`, less its content. */
export function shellFor({ type, call_id: id = '' }: JsonObject): JsonObject {
  if (type === 'tool_search_call') return { type: 'tool_search_output', call_id: id, execution: 'client' };
  return {
    type: `${stringIn(type)}_output`,
    call_id: id,
    ...(type === 'apply_patch_call' && { status: 'failed' }),
  };
}
