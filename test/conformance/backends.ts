// The back ends under test. Each leads to one of two sites, A and B, and notes there what reaches it: `<site> <purpose> <ref>`.
// To add one, add a row. `tools` gets its site, and the keys of the manifest entry for each of `ROLES`.
import { ROOT } from '../support/project.js';

const ARGUMENTS = { ref: { type: 'string' } };
const WATCHED = { unchanged: 'record.state' };

/** Every back end has a tool for each: `write` needs approval and has an undo, and `guarded` needs a fact and watches it. */
export const ROLES = {
  write: { side_effect: 'write', requires_approval: true },
  read: { side_effect: 'read', result_policy: 'untrusted' },
  guarded: { side_effect: 'write', authorization: 'record.ok' },
};

/** Entries for a back end that is declared by its actions. */
const declared = (action) => (name, site, keys, role) => ({
  name,
  arguments: ARGUMENTS,
  ...keys,
  run: action(site, role === 'read' ? 'read' : 'run'),
  ...(role !== 'read' && { undo: { ...action(site, 'undo'), ...(role === 'guarded' && WATCHED) } }),
});

const mcp = (server) =>
  declared((_, purpose) => ({
    mcp: { tool: `${server}__note`, args: { ref: 'args.ref', purpose: `'${purpose}'` } },
  }));

export const BACKENDS = {
  http: {
    entry: declared((site, purpose) => ({
      http: { url: `\${URL_${site}}/note`, body: { ref: 'args.ref', purpose: `'${purpose}'` } },
    })),
  },
  sql: {
    settles: true,
    entry: (name, site, keys, role) => ({
      ...declared((_, purpose) => ({
        sql: {
          query:
            purpose === 'read'
              ? 'select $1::text as ref'
              : `insert into notes values ('${purpose}', $1) returning ref`,
          params: ['args.ref'],
        },
      }))(name, site, keys, role),
      preview: false,
    }),
  },
  remote: { entry: mcp('far') },
  local: { entry: mcp('near') },
  command: {
    siteIsInDefinition: true,
    entry: declared((site, purpose) => ({
      command: {
        argv: ['sh', '-c', `echo "$0 ${purpose} $1" | tee -a "$2"`, site, '{args.ref}', '${NOTES}'],
        sandbox: 'none',
      },
    })),
  },
  // An earlier manifest is compiled with today's module, so a function that has moved has no way back to its old site.
  function: { losesItsSite: true, entry: (name, _, keys) => ({ name, ...keys, side_effect: undefined }) },
  // What a client is bound to is the tool's definition. It has no undo, and its answer is not waited for.
  client: {
    byClient: true,
    siteIsInDefinition: true,
    entry: (name, site, keys) => ({ name, description: `For site ${site}`, arguments: ARGUMENTS, ...keys }),
  },
};

export function manifestFor(site, timeout) {
  const tools = Object.entries(BACKENDS).flatMap(([backend, { entry }]) =>
    Object.entries(ROLES).map(([role, keys]) =>
      entry(`${backend}_${role}`, site, { ...keys, timeout }, role),
    ),
  );
  return JSON.stringify({
    version: 1,
    module: 'tools.js',
    roles: { agent: ['*'] },
    loop_breaker: false,
    defaults: { max_pending_approvals: 2 },
    providers: { openai: { base_url: '${LLM}/v1', api_key: 'provider-key', proxy: { approval_wait: '2m' } } },
    secrets: { key: { env: 'THE_SECRET' } },
    databases: { default: { url: `\${DB_${site}}`, max_connections: 20 } },
    facts: { record: { http: { url: '${URL_A}/record/{args.ref}' } } },
    mcp_servers: {
      far: { url: `\${URL_${site}}/mcp` },
      near: {
        command: process.execPath,
        args: [`${ROOT}test/conformance/local-server.js`, site, '${NOTES}'],
      },
    },
    tools,
  });
}

export const moduleFor = (site, notes) => `
import { appendFileSync } from 'node:fs';
import { defineTool, z } from 'toolgate';
const SITE = '${site}';
const note = (purpose) => ({ ref }) => (appendFileSync(${JSON.stringify(notes)}, [SITE, purpose, ref].join(' ') + '\\n'), { ref });
const tool = (name, more) => defineTool({ name, side_effect: 'write', arguments: z.object({ ref: z.string() }), run: note('run'), ...more });
export const tools = [
  tool('function_write', { undo: note('undo') }),
  tool('function_read', { side_effect: 'read', run: note('read') }),
  tool('function_guarded', { undo: note('undo'), undoOptions: ${JSON.stringify(WATCHED)} }),
];
`;
