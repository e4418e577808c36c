import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileOffline } from '../../src/authoring/upstream.js';
import { loadPolicy, readManifest } from '../../src/config/load.js';
import { judge } from '../../src/policy/decide/judge.js';
import { hashOf } from '../../src/policy/values/json.js';
import { realPathsOf } from '../../src/tools/real-path.js';
import { callerWith, outcome, policyOf } from '../support/policy.js';
import { project } from '../support/project.js';

const RUN = "run: { http: { url: 'http://127.0.0.1:1/' } }";
const load = (files, options = {}) => loadPolicy(join(project(files), 'toolgate.yaml'), options);
const seen = (name, properties = {}) => ({
  ...{ name, origin: 'mcp', server: 's', upstreamName: name.slice(3), description: '' },
  ...{ inputSchema: { type: 'object', properties }, fingerprint: 'f', held: false },
});

describe('include', () => {
  test('joins tools, roles and maps, and reads a file that is named twice once', async () => {
    const policy = await load({
      'toolgate.yaml': `version: 1\ninclude: [./teams/a.yaml, teams/b.yaml]\nroles: { agent: &x [t], other: *x }\ntools: [{ name: t, ${RUN} }]`,
      'teams/a.yaml': `include: ./b.yaml\nroles: { agent: [a] }\ntools: [{ name: a, cost: { calls: 1 }, ${RUN} }]`,
      'teams/b.yaml': `version: 1\ninclude: a.yaml\nbudgets: { calls: { limit: 1 } }\ntools: [{ name: b, ${RUN} }]`,
    });
    expect([...policy.tools.keys()]).toEqual(['t', 'a', 'b']);
    expect([[...policy.roles.get('agent')], [...policy.roles.get('other')]]).toEqual([['t', 'a'], ['t']]);
    expect(policy.privatePaths.map((path) => path.split('/').at(-1))).toEqual([
      'toolgate.yaml',
      'a.yaml',
      'b.yaml',
    ]);
  });

  test.each([
    [
      'tools:\n  - name: a\n  - name: b\n    side_efect: read',
      /a\.yaml:4:5: `side_efect` is not a known key/,
    ],
    ['tools:\n  - name: t\n    constraints:\n      - nope > 1', /a\.yaml:4:9: `nope` is not an argument/],
    ['tools: [{ name: t, timeout: 2s }]', /a\.yaml:1:20: another entry also sets `timeout` for `t`/],
    ['budgets: { b: { limit: 2 } }', /a\.yaml:1:12: `budgets.b` is already set at .*toolgate\.yaml:3:12/],
    ['module: ./tools.js', /a\.yaml:1:1: `module` belongs in/],
    ['version: 2', /`version` is already set/],
    ['', /a\.yaml:1:1: an included file is a map/],
    ['include: gone.yaml', /a\.yaml:1:1: cannot include gone\.yaml: there is no such file/],
    ['include: toolgate.yaml', /cannot include itself/],
    ['include: ["teams/*.yaml"]', /the path of one file/],
    ['include: [toolgate:tiem]', /no pack `tiem`; did you mean `time`/],
    ['include: [toolgate:time]', /say which of `mcp_servers`/],
    ['include: [{ pack: time, server: clock }]', /there is no `clock` in `mcp_servers`/],
    [
      "include: toolgate:git\nmcp_servers: { git: { url: 'http://127.0.0.1:1/' } }",
      /must be started with `command`/,
    ],
    ['include: [{ pack: time, folder: . }]', /takes no `folder`/],
  ])('places the mistake in %j', async (text, message) => {
    const manifest = `version: 1\ninclude: a.yaml\nbudgets: { b: { limit: 1 } }\ntools: [{ name: t, timeout: 1s, constraints: [true], ${RUN} }]`;
    await expect(load({ 'toolgate.yaml': manifest, 'a.yaml': text })).rejects.toThrow(message);
  });

  test('the version follows what an included file says, and not its comments', async () => {
    const dir = project({ 'toolgate.yaml': 'version: 1\ninclude: a.yaml' });
    const versionWith = async (text) => {
      writeFileSync(join(dir, 'a.yaml'), text);
      return (await loadPolicy(join(dir, 'toolgate.yaml'))).version;
    };
    const first = await versionWith('tools: [{ name: a }]');
    expect(await versionWith('# a\ntools: [{ name: a }]')).toBe(first);
    expect(await versionWith('tools: [{ name: b }]')).not.toBe(first);
    expect(policyOf('version: 1').version).toBe(hashOf({ version: 1 }).slice(0, 12));
  });

  test('a pack finds its server by its package, and gives way to an entry of the same name', async () => {
    const { tools, warnings } = await load({
      'toolgate.yaml': `version: 1
include: [toolgate:time]
mcp_servers: { clock: { command: uvx, args: [mcp-server-time] } }
tools: [{ name: clock__convert_time, result_policy: sensitive }, { name: clock__*, side_effect: draft }]`,
    });
    expect(tools.get('clock__convert_time')).toMatchObject({ sideEffect: 'read' });
    expect(tools.get('clock__convert_time').resultPolicy[0].action).toEqual(['sensitive']);
    expect(tools.get('clock__get_current_time').resultPolicy[0].action).toEqual(['safe']);
    expect(warnings[0]).toMatch(/:4:\d+: this `side_effect` does not reach `clock__convert_time`/);
  });
});

describe('patterns', () => {
  const withEntries = (entries, discovered = []) =>
    policyOf(`version: 1\nmcp_servers: { s: { command: s } }\nroles: { agent: ['*'] }\ntools:\n${entries}`, {
      discovered,
    });

  test('rules and scopes add up, and any other key goes to the closest name', () => {
    const policy = withEntries(`
- { name: '*', constraints: n < 10, required_scope: a, timeout: 1s, concurrency: 1, risk_tier: 1 }
- { name: 't*', constraints: n > 0, authorization: requester == 'u1', timeout: 2s, concurrency: 2 }
- { name: t, arguments: { n: { type: integer } }, constraints: n != 5, required_scope: b, timeout: 3s, ${RUN} }`);
    expect(policy.tools.get('t')).toMatchObject({
      timeoutMs: 3000,
      concurrency: 2,
      riskTier: 1,
      scopes: ['b', 'a'],
    });
    const caller = { scopes: ['a', 'b'] };
    expect([0, 1, 5, 10].map((n) => outcome(policy, { n }, { caller }))).toEqual([
      'constraint_violated',
      'allow',
      'constraint_violated',
      'constraint_violated',
    ]);
    expect(outcome(policy, { n: 1 }, { caller: { ...caller, principal: { id: 'u2' } } })).toBe(
      'not_authorized',
    );
  });

  test('two guards on one argument must both pass', () => {
    const policy = withEntries(`
- { name: '*', guards: { url: { hosts: [a.example, b.example] } } }
- { name: t, arguments: { url: { type: string } }, guards: { url: { hosts: [b.example, c.example] } }, ${RUN} }`);
    expect(['a', 'b', 'c'].map((host) => outcome(policy, { url: `https://${host}.example/` }))).toEqual([
      'constraint_violated',
      'allow',
      'constraint_violated',
    ]);
  });

  test('a tie is an error, and on a discovered tool it stops that tool alone', () => {
    const tie = "- { name: 's__a*', timeout: 1s }\n- { name: 's__*b', timeout: 2s }\n";
    expect(() => withEntries(`${tie}- { name: s__ab }`)).toThrow(
      /:6:20: `s__a\*` also sets `timeout` for `s__ab`/,
    );
    expect(withEntries(`${tie}- { name: s__ab, timeout: 3s }`).tools.get('s__ab').timeoutMs).toBe(3000);
    const { tools } = withEntries(tie, [seen('s__ab'), seen('s__ac')]);
    expect([tools.get('s__ab').unavailable, tools.get('s__ac').unavailable]).toEqual([
      expect.any(String),
      undefined,
    ]);
  });

  test('a tool that only patterns match stays untrusted, unless one sets its result policy', () => {
    const { tools } = withEntries(
      '- { name: s__*, side_effect: read }\n- { name: s__b*, result_policy: safe }',
      [seen('s__a'), seen('s__b')],
    );
    expect(['s__a', 's__b'].map((name) => tools.get(name).resultPolicy[0].action)).toEqual([
      ['untrusted'],
      ['safe'],
    ]);
    expect(tools.get('s__a').sideEffect).toBe('read');
  });

  test('only the tools that a pattern matches get a new fingerprint', () => {
    const entries = `- { name: t, ${RUN} }\n- { name: u, ${RUN} }\n`;
    const [before, after] = [entries, `${entries}- { name: t*, timeout: 1s }`].map(
      (text) => withEntries(text).tools,
    );
    expect(['t', 'u'].map((name) => before.get(name).fingerprint === after.get(name).fingerprint)).toEqual([
      false,
      true,
    ]);
  });

  test('a mistake in a pattern shows before it matches anything', () => {
    expect(() => withEntries('- { name: s__*, constraints: n = 1 }')).toThrow(/not valid CEL/);
    expect(() => withEntries(`- { name: s__*, ${RUN} }`)).toThrow(/`run` belongs to one tool/);
    expect(withEntries('- { name: z__* }').warnings[0]).toContain('`z__*` matches no tool');
  });

  test("offline, a pattern's rule holds for a tool that no server has described", async () => {
    const text =
      "version: 1\nmcp_servers: { s: { command: s } }\nroles: { agent: ['*'] }\ntools: [{ name: s__*, constraints: n < 3 }]";
    const policy = compileOffline(
      await readManifest(join(project({ 'toolgate.yaml': text }), 'toolgate.yaml')),
      { named: ['s__a'] },
    );
    expect([1, 5].map((n) => outcome(policy, { n }, { tool: 's__a' }))).toEqual([
      'allow',
      'constraint_violated',
    ]);
  });
});

test('`no_policy` keeps a tool from the manifest, what it includes, and the folders that hold them', async () => {
  const policy = await load({
    'toolgate.yaml': 'version: 1\ninclude: teams/a.yaml\nroles: { agent: [t] }',
    'teams/a.yaml': `tools: [{ name: t, arguments: { path: { type: string } }, guards: { path: { inside: ., no_policy: true } }, ${RUN} }]`,
  });
  const ruleFor = async (path) => {
    const question = { caller: callerWith(), tool: 't', args: { path }, labels: {}, now: 0 };
    return (await judge(policy, question, { realPaths: realPathsOf })).decision.rule;
  };
  for (const path of [
    'toolgate.yaml',
    'Toolgate.YAML',
    'teams/../toolgate.yaml',
    'teams/a.yaml',
    'teams',
    '.',
  ])
    expect([path, await ruleFor(path)]).toEqual([path, 'guards.path.no_policy']);
  expect([await ruleFor('notes.md'), await ruleFor('teams/notes.md')]).toEqual([undefined, undefined]);
});

test("an entry that drops part of a pattern's map is warned of", () => {
  const warningsWith = (approval) =>
    policyOf(
      `version: 1\ntools: [{ name: 'pay*', approval: { approvers: [finance], quorum: 2 } }, { name: pay, approval: ${approval}, ${RUN} }]`,
    ).warnings.join();
  expect(warningsWith('{ timeout: 1h }')).toMatch(
    /whole `approval` of `pay\*`; repeat `approvers`, `quorum`/,
  );
  expect(warningsWith('{ approvers: [owners], quorum: 1 }')).not.toMatch(/replaces/);
});
