// Runs inside a sandbox: reads one request, calls one function of the user's module, and prints the answer.
import { json } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';
import { jsonText } from '../json-text.js';
import { describeError } from '../outcome.js';
import type { ChildAnswer, ChildRequest } from './function.js';

type Action = (args: unknown, context: object) => unknown;

const request = (await json(process.stdin)) as ChildRequest;
const print = process.stdout.write.bind(process.stdout);
// What the tool logs is for the operator, who finds standard error in a failure's details.
process.stdout.write = process.stderr.write.bind(process.stderr);

async function findAction({ modulePath, tool, action }: ChildRequest): Promise<Action> {
  const exported = Object.values(
    (await import(pathToFileURL(modulePath).href)) as object,
  ).flat() as unknown[];
  const definition = (exported as (Record<string, unknown> | null | undefined)[]).find(
    (candidate) => candidate?.kind === 'toolgate.tool' && candidate.name === tool,
  );
  const found = definition?.[action];
  if (typeof found !== 'function')
    throw new Error(`no exported tool \`${tool}\` has a \`${action}\` function`);
  return found.bind(definition) as Action;
}

async function call(): Promise<ChildAnswer> {
  let action: Action;
  try {
    if (process.env.HTTP_PROXY) {
      // Before Node.js 24, `fetch` does not read the proxy variables.
      const { EnvHttpProxyAgent, setGlobalDispatcher } = await import('undici');
      setGlobalDispatcher(new EnvHttpProxyAgent());
    }
    action = await findAction(request);
  } catch (error) {
    const message = `Could not load \`${request.tool}\` from ${request.modulePath}.`;
    return { is: 'not_found', message, detail: describeError(error) };
  }
  try {
    // The deadline kills this process outright, so the signal is there for the tool's sake and never fires.
    const value = await action(request.args, { ...request.context, signal: new AbortController().signal });
    return { is: 'value', json: jsonText(value) };
  } catch (error) {
    if (!(error instanceof Error) || error.name !== 'ToolError') throw error;
    return { is: 'tool_error', message: error.message, detail: describeError(error) };
  }
}

// Exits by itself, since a timer or a connection that the tool left open would keep it to the deadline.
print(`${request.marker}${JSON.stringify(await call())}\n`, () => process.exit(0));
