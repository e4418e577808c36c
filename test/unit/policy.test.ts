import { z } from 'zod';
import { scopeOf, compileExpression } from '../../src/policy/cel/expression.js';
import { defineTool } from '../../src/policy/define.js';
import { parseExact } from '../../src/policy/values/exact-json.js';
import { appearsIn, originOf } from '../../src/policy/context/provenance.js';
import { fillUrl, parseUrlTemplate } from '../../src/policy/actions/template.js';
import { ask, outcome, policyOf, policyWith } from '../support/policy.js';

const FACT = { facts: { f: { http: { url: 'http://127.0.0.1/f' } } } };
const UNTRUSTED = { untrusted: { call: 'call_1', tool: 'read_mail' } };

describe('a manifest with a mistake names the file, the line and a correction', () => {
  const head = `version: 1
facts:
  invoice: { http: { url: 'http://127.0.0.1/i/{args.id}' } }
tools:
  - name: credit
    arguments: { id: { type: string }, cents: { type: integer } }
    `;
  test.each([
    [
      'authorization: requester == invoce.owner',
      /^toolgate.yaml:7:5: `invoce` is not an argument or a fact of `credit`; did you mean `invoice`\?$/,
    ],
    ['authorisation: "true"', /7:5: `authorisation` is not a known key; did you mean `authorization`/],
    ['side_effect: wrte', /7:5: `wrte` is not a valid `side_effect`; did you mean `write`/],
    ['authorization:', /7:5: `authorization` is empty/],
    ['authorization: ""', /7:5: .*the rule is empty/],
    ['authorization: []', /7:5: `authorization` is empty/],
    ['authorization: !invoice.blocked', /7:20: a value that starts with `!` must be in quotes/],
    ['constraints: [cents = 5]', /7:19: this is not valid CEL .*write `==`/],
    ['constraints: [args.cnts < 5]', /`args.cnts` does not exist for `credit`; did you mean `cents`/],
    ['constraints: [session.saef]', /did you mean `safe`/],
    ['constraints: ["id.startswith(\'a\')"]', /`startswith` is not a function; did you mean `startsWith`/],
    ['constraints: [{ rule: "true", mesage: x }]', /`mesage` is not a known key; did you mean `message`/],
    ['constraints: [preview.affected < 5]', /`preview` can be read only in `approval.when`/],
    ['requires_approval_above: { cent: 5 }', /7:32: .*did you mean `cents`/],
    ['requires_approval_above: {}', /`requires_approval_above` is empty/],
    ['guards: { di: { no_shell: true } }', /`di` is not an argument of `credit`/],
    ['timeout: 30', /`timeout`: expected a duration/],
    ['rate_limit: 30/fortnight', /`30\/fortnight` is not a rate/],
    ['cost: { money: 1 }', /there is no budget `money`/],
    ['secrets: [stripe]', /there is no secret `stripe`/],
    ['alternatives: [credt]', /there is no tool `credt`; did you mean `credit`/],
    ['run: { http: { url: "${NOPE}/x" } }', /7:20: the environment variable NOPE is not set/],
    ['run: { http: { url: "http://{args.id}.example.com/" } }', /fixed host/],
    ['run: { http: { url: "http://example.com{args.id}" } }', /cannot be part of the host/],
    ['run: { http: { url: "{args.id}" } }', /the whole URL comes from the call/],
    ['run: { sql: { query: "select {args.id}" } }', /write \$1/],
    ['run: {}', /give exactly one of http, sql, command, mcp/],
    ['name: again', /7:5: Map keys must be unique/],
    ['input_schema: { type: object }', /declared twice/],
  ])('%s', (line, message) => expect(() => policyOf(head + line)).toThrow(message));

  test.each([
    [{ arguments: { n: { type: 'string', max: 5 } } }, /`max`: it does not apply to type string/],
    [{ input_schema: { type: 'objekt' } }, /the input_schema of `t` cannot be used/],
    [{ input_schema: { $ref: 'http://127.0.0.1/schema' } }, /cannot be used/],
  ])('%j', (tool, message) => expect(() => policyWith(tool)).toThrow(message));

  test('a role that lists nothing real is a warning', () => {
    const { warnings } = policyOf('version: 1\nroles:\n  agent: [delte_*]\ntools: [{ name: delete_user }]');
    expect(warnings).toEqual([
      expect.stringMatching(/^toolgate.yaml:3:11: `delte_\*` matches no tool; did you mean `delete_\*`/),
    ]);
  });

  test('facts that read each other are refused', () => {
    const facts = {
      a: { http: { url: 'http://127.0.0.1/{b.x}' } },
      b: { http: { url: 'http://127.0.0.1/{a.x}' } },
    };
    expect(() => policyWith({}, { facts })).toThrow(/depends on itself/);
  });
});

describe('arguments', () => {
  const policy = policyWith({
    arguments: {
      ids: { type: 'array', items: { type: 'integer' }, optional: true },
      cents: { type: 'integer', optional: true },
      ratio: { type: 'number', optional: true },
      force: { type: 'boolean', optional: true },
      zip: { type: 'string', optional: true },
      owner: { type: 'string', optional: true, nullable: true },
    },
  });

  test.each([
    [undefined, {}],
    ['', {}],
    [' \n', {}],
    ['{"cents": 5}', { cents: 5 }],
    [
      { ids: '[1,"2"]', cents: '500', force: 'false', zip: '01234' },
      { ids: [1, 2], cents: 500, force: false, zip: '01234' },
    ],
    [{ cents: null, owner: null }, { owner: null }],
    [
      { ratio: '0.10', zip: '[1]' },
      { ratio: 0.1, zip: '[1]' },
    ],
    [{ zip: 'a\u0000\ud800${HOME}' }, { zip: 'a\u0000\ud800${HOME}' }],
  ])('%j is read as %j', (sent, args) => expect(ask(policy, sent).args).toEqual(args));

  test.each(
    [
      '{"cents": 90',
      'null',
      '[]',
      null,
      [[]],
      5,
      '"{}"',
      '{"cents":1} x',
      '{"cents":1,"cents":2}',
      '{"cents":9007199254740993}',
      '{"ratio":0.1000000000000000000001}',
      '{"ratio":1e999}',
      '{"ratio":1e-999}',
      '{"__proto__":{"cents":1}}',
      { cents: '9007199254740993' },
      { cents: 2 ** 53 },
      { ratio: NaN },
      { cents: '' },
      { cents: '0x10' },
      { cents: '007' },
      { cents: '1,000' },
      { cents: 1.5 },
      { cents: true },
      { force: 'no' },
      { force: 0 },
      { zip: 1234 },
      { extra: null },
      { zip: new Date(0) },
      `{"zip":"${'x'.repeat(1 << 20)}"}`,
      `{"ids":${'['.repeat(100_000)}}`,
    ].map((sent, index) => [index, sent]),
  )('bad arguments %d are refused before any rule', (_, sent) => {
    expect(ask(policy, sent)).toMatchObject({
      error: { code: 'invalid_arguments' },
      trace: [{ rule: 'arguments' }],
    });
  });

  test('a JSON Schema means what it says, through references and unions', () => {
    const node = {
      type: 'object',
      properties: { n: { anyOf: [{ type: 'integer' }, { type: 'null' }] }, next: { $ref: '#/$defs/node' } },
    };
    const open = policyWith({
      input_schema: {
        $defs: { node },
        $ref: '#/$defs/node',
        properties: { either: { type: ['string', 'integer'] } },
      },
    });
    const { args } = ask(
      open,
      '{"n":"1","next":{"n":null,"next":"{\\"n\\":\\"3\\"}"},"either":"4","constructor":"5","__proto__":{"a":1}}',
    );
    expect(JSON.stringify(args)).toBe(
      '{"n":1,"next":{"n":null,"next":{"n":3}},"either":"4","constructor":"5","__proto__":{"a":1}}',
    );
  });

  test('a default is filled in under `arguments`, and is only a note in a JSON Schema', () => {
    const n = { type: 'integer', default: 3 };
    expect(ask(policyWith({ arguments: { n } }), { n: null }).args).toEqual({ n: 3 });
    expect(ask(policyWith({ input_schema: { properties: { n } } }), {}).args).toEqual({});
  });

  test('a pattern that would backtrack for ever does not', () => {
    const risky = policyWith({ arguments: { a: { type: 'string', pattern: '^(a+)+$' } } });
    expect([outcome(risky, { a: `${'a'.repeat(5000)}!` }), outcome(risky, { a: 'aaa' })]).toEqual([
      'invalid_arguments',
      'allow',
    ]);
  });

  test('rules see what a zod tool will get, and its refinements hold', () => {
    const schema = z.object({
      name: z.string().trim(),
      n: z
        .int()
        .refine((n) => n % 2 === 0, 'must be even')
        .default(2),
    });
    const tool = defineTool({
      name: 't',
      side_effect: 'write',
      arguments: schema,
      constraints: ["name != 'root'"],
      run: () => null,
    });
    const typed = policyOf('version: 1\nroles: { agent: [t] }', { definitions: [tool] });
    expect(ask(typed, { name: ' a ' }).args).toEqual({ name: 'a', n: 2 });
    expect(
      [{ name: ' root ' }, { name: 'a', n: '3' }, { name: 'a', x: 1 }].map((args) => outcome(typed, args)),
    ).toEqual(['constraint_violated', 'invalid_arguments', 'invalid_arguments']);
    const nested = {
      ...tool,
      constraints: [],
      arguments: z.object({ filter: z.object({ status: z.string().optional() }) }),
    };
    const misspelt = ask(policyOf('version: 1\nroles: { agent: [t] }', { definitions: [nested] }), {
      filter: { staus: 'old' },
    });
    expect(misspelt.error.message).toContain('`filter.staus` is not a known field');
    const transformed = {
      ...tool,
      arguments: z.object({ name: z.string().transform((name) => name.length) }),
    };
    expect(() => policyOf('version: 1', { definitions: [transformed] })).toThrow(
      /the arguments of `t` cannot be used/,
    );
  });

  test('a number in a result that a double cannot hold keeps its digits', () => {
    expect(parseExact('{"id":12345678901234567890,"n":1.50}', 8, 'output').value).toEqual({
      id: '12345678901234567890',
      n: 1.5,
    });
  });
});

describe('rules', () => {
  const verdict = (rule, f, args = {}) => {
    const policy = policyWith(
      { input_schema: { properties: { x: {}, requester: {}, f: {} } }, constraints: [rule] },
      FACT,
    );
    return outcome(policy, args, { facts: { f } });
  };

  test.each([
    ['f.a + 0.5 == 5.5 && f.a == 5.0 && f.a / 2 == 2.5 && f.a * 1.1 == 5.5 && f.a % 2 == 1', { a: 5 }],
    ['f.a + 0.2 == 0.3 && f.a < 1', { a: 0.1 }],
    ['f.a.all(i, v, f.b[i] == v + 1) && f.a.exists(i, v, i == 1 && v == 2)', { a: [1, 2], b: [2, 3] }],
    ["f.all(k, v, k.startsWith('a') && v > 0) && f.transformList(k, v, v) == [1]", { ab: 1 }],
    ['f == null && x == null && !has(args.x)', null],
    ["f.a == null && !has(f.b) && f.a in [null, 'x']", { a: null }],
    ["f.constructor == 'x' && f['$typeName'] == 'y'", { constructor: 'x', $typeName: 'y' }],
    ["now > timestamp('2025-12-31T00:00:00Z') && session.safe && authenticated", {}],
  ])('%s holds', (rule, f) => expect(verdict(rule, f)).toBe('allow'));

  test.each([
    "f.status != 'void'",
    "!(f.status == 'void')",
    "!(f.status in ['void'])",
    '!(f.status in f.closed)',
    "!f.status.startsWith('v')",
    'f.status',
  ])('%s never permits a field that is absent, null or of another type', (rule) => {
    for (const status of [undefined, null, 5, ['void']])
      expect(verdict(rule, { status, closed: ['void'] })).toBe('policy_error');
    expect(verdict(rule, null)).toBe('constraint_violated');
  });

  test('a test for absence holds for a field that is absent or null, and never for a record that is', () => {
    for (const rule of ['!has(f.frozen)', 'f.frozen == null', '!(null != f.frozen)']) {
      const facts = [{}, { frozen: null }, { frozen: false }, null, 'text'];
      expect(facts.map((f) => verdict(rule, f))).toEqual([
        'allow',
        'allow',
        'constraint_violated',
        'constraint_violated',
        'policy_error',
      ]);
    }
  });

  test('a rule is quoted to the model without what it took from the environment', () => {
    const policy = policyWith({ constraints: ["requester == '${CODE}'"] }, {}, { env: { CODE: 'hunter2' } });
    expect(JSON.stringify(ask(policy, {}))).toMatch(/^(?!.*hunter2).*\$\{CODE\}/);
  });

  test('a child that takes a new name still pays the cost of its parent', () => {
    const policy = policyWith({ cost: { b: "agent == 'reader' ? 5 : 0" } }, { budgets: { b: { limit: 9 } } });
    const caller = { agent: 'other', agents: ['reader', 'other'] };
    const levels = { [ask(policy, {}, { caller }).draws[0].bucket]: { used: 0 } };
    expect(ask(policy, {}, { caller, levels }).draws).toMatchObject([{ amount: 5 }]);
  });

  test('two missing values are not equal', () =>
    expect(verdict('f.a == f.b', { a: null, b: null })).toBe('policy_error'));

  test('an argument never shadows the requester or a fact', () => {
    expect(verdict("requester == 'u2' || f.ok", { ok: false }, { requester: 'u2', f: { ok: true } })).toBe(
      'constraint_violated',
    );
  });

  test('a rule that would take too long is stopped, and names the limit', () => {
    const policy = policyWith({
      input_schema: { properties: { x: {} } },
      constraints: ['x.all(a, x.all(b, x.all(c, c >= 0))) || true'],
    });
    expect(ask(policy, { x: Array(2000).fill(1) }).error).toMatchObject({
      code: 'policy_error',
      message: expect.stringContaining('limit of 500000 steps'),
    });
  });

  test("an argument cannot make a rule's error quote a fact to the agent", () => {
    const policy = policyWith(
      { arguments: { n: { type: 'string' } }, constraints: ['int(n + f.key) > 0'] },
      FACT,
    );
    const { error } = ask(policy, { n: 'the limit of ' }, { facts: { f: { key: 'hidden' } } });
    expect(error.message).toBe('The rule `constraints[0]` could not be evaluated for this call.');
  });

  test('only the facts that a rule names are asked for', () => {
    expect(ask(policyWith({ authorization: 'f.ok' }, FACT), {})).toMatchObject({
      verdict: 'incomplete',
      need: 'facts',
      names: ['f'],
    });
    expect(outcome(policyWith({ authorization: 'true' }, FACT), {})).toBe('allow');
  });
});

describe('a verdict', () => {
  test.each([
    [{ side_effect: 'Write' }, 'allow'],
    [{ side_effect: 'destructive' }, 'require_approval'],
    [{ side_effect: 'irreversible', requires_approval: false }, 'require_approval'],
    [{ side_effect: 'read', risk_tier: 'high' }, 'require_approval'],
    [{ side_effect: 'destructive', risk_tier: 4, approval: { when: 'false' } }, 'allow'],
    [{ requires_approval: true, approval: { when: 'false' } }, 'require_approval'],
    [{ requires_approval_above: { n: 5 } }, 'allow'],
    [{ requires_approval_above: { n: 4.99 }, call_policy: 'allow_always' }, 'require_approval'],
    [{ requires_approval_above: { left_out: 5 } }, 'require_approval'],
    [{ approval: { when: 'left_out > 5' } }, 'policy_error'],
    [{ authorization: 'false', call_policy: 'allow_always' }, 'not_authorized'],
    [{ required_scope: 'billing' }, 'not_authorized'],
    [{ call_policy: [{ when: 'n > 1', action: 'block_always' }, { action: 'allow_always' }] }, 'blocked'],
    [{ call_policy: [{ agents: ['intern'], action: 'block_always' }] }, 'allow'],
  ])('under %j is %s', (tool, expected) => {
    const policy = policyWith({
      arguments: { n: { type: 'number' }, left_out: { type: 'number', optional: true } },
      ...tool,
    });
    expect(outcome(policy, { n: 5 })).toBe(expected);
  });

  test('is the same for a tool outside the grant as for one that does not exist', () => {
    const answers = [
      ask(policyWith({}, { roles: { agent: [] } }), {}),
      ask(policyWith({}), {}, { caller: { narrowedTo: [['*'], ['u*']] } }),
    ];
    expect(answers).toEqual(answers.map(() => ask(policyWith({ name: 'other' }), {})));
    expect(answers[0].error.code).toBe('unknown_tool');
  });

  test('offers only the alternatives that the session has', () => {
    const tools = [
      { name: 't', authorization: 'false', alternatives: ['a', 'b', 'c'] },
      { name: 'a' },
      { name: 'b' },
      { name: 'c', required_scope: 'x' },
    ];
    expect(
      ask(policyWith({}, { tools }), {}, { caller: { narrowedTo: [['t', 'a', 'c']] } }).error.alternatives,
    ).toEqual(['a']);
  });

  test('that is due to taint names the call that caused it', () => {
    expect(ask(policyWith({}), {}, { labels: UNTRUSTED }).error).toMatchObject({
      code: 'unsafe_context',
      details: { caused_by: 'call_1' },
    });
    expect(outcome(policyWith({ side_effect: 'draft' }), {}, { labels: UNTRUSTED })).toBe('allow');
  });

  test('is never looser for a child than for its parent, whatever name it takes', () => {
    const child = { agent: 'senior', agents: ['intern', 'senior'] };
    expect(outcome(policyWith({ authorization: "agent == 'senior'" }), {}, { caller: child })).toBe(
      'not_authorized',
    );
    expect(
      outcome(
        policyWith({ call_policy: [{ agents: 'intern', action: 'block_always' }] }),
        {},
        { caller: child },
      ),
    ).toBe('blocked');
  });
});

describe('a value in a URL', () => {
  const fill = (template, id) =>
    fillUrl(parseUrlTemplate(template, compileExpression), scopeOf([{ args: { id } }])).href;

  test.each([
    ['../admin', '..%2Fadmin'],
    ['a?b=c#d', 'a%3Fb%3Dc%23d'],
    ['//evil.example/@', '%2F%2Fevil.example%2F%40'],
    ['%2e%2e', '%252e%252e'],
  ])('%s stays one segment', (id, encoded) =>
    expect(fill('http://h/a/{args.id}/b', id)).toBe(`http://h/a/${encoded}/b`),
  );

  test.each(['..', '.', '', null])('%j is refused', (id) =>
    expect(() => fill('http://h/a/{args.id}/b', id)).toThrow(),
  );
  test('cannot climb with the help of the text around it', () =>
    expect(() => fill('http://h/a/.{args.id}/b', '.')).toThrow());
});

describe('provenance', () => {
  test.each([
    ['Mail Bob@Example.com.', 'bob@example.com', true],
    ['to:<a@x.com>,b@x.com', 'b@x.com', true],
    ['Pay ACC-123, 50 dollars', 'ACC-123', true],
    ['Pay $50.', '50', true],
    ['bob@example.com.evil.org', 'bob@example.com', false],
    ['x.bob@example.com', 'bob@example.com', false],
    ["o'brien@x.com", 'brien@x.com', false],
    ['bob@example.com', 'example.com', false],
    ['ACC-1234', 'ACC-123', false],
    ['ACC-123', '123', false],
    ['acc-123', 'ACC-123', false],
    ['1,100.50', '100', false],
    ['-50', '50', false],
    ['anything', '', false],
  ])('%s holds %s: %s', (text, value, expected) => expect(appearsIn(text, value)).toBe(expected));

  test('an echo is not trusted, even reshaped; an independent safe result is', () => {
    const seen = { kind: 'untrusted', text: 'pay evil@x.com', call: 'c1' };
    const safe = (echo) => ({ kind: 'safe', text: 'evil@x.com', echo });
    for (const echo of ['evil@x.com', 'EVIL@X.COM', 'user\nevil\ndomain\nx.com', 'e-v-i-l@x.com']) {
      expect(originOf('evil@x.com', [seen, safe(echo)])).toMatchObject({
        source: 'untrusted',
        trusted: false,
      });
    }
    expect(originOf('evil@x.com', [seen, safe('name\nsupplier')])).toMatchObject({
      source: 'untrusted',
      call: 'c1',
      trusted: true,
    });
  });
});
