import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { argumentReader } from '../../src/policy/arguments/read.js';
import * as binding from '../../src/policy/call/binding.js';
import { compileExpression, scopeOf } from '../../src/policy/cel/expression.js';
import { parseExact } from '../../src/policy/values/exact-json.js';
import { matches } from '../../src/policy/decide/grants.js';
import { canonicalJson } from '../../src/policy/values/json.js';
import { MOVES } from '../../src/policy/call/lifecycle.js';
import { parseDuration, parseRate } from '../../src/policy/values/quantities.js';
import { fillUrl, parseUrlTemplate } from '../../src/policy/actions/template.js';
import { ask, policyOf, policyWith } from '../support/policy.js';

fc.configureGlobal({ seed: Number(process.env.SEED ?? 20260101), numRuns: 500 });

const plain = (value) => JSON.parse(JSON.stringify(value));
const text = fc.string({ unit: 'binary' });
const madeOf = (...pieces: string[]) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 8 }).map((parts) => parts.join(''));
const jsonValue = fc
  .letrec((tie) => ({
    value: fc.oneof(
      { depthSize: 'small' },
      fc.constant(null),
      fc.boolean(),
      fc.maxSafeInteger(),
      fc.integer().map((n) => n / 100),
      text,
      fc.array(tie('value')),
      fc.dictionary(text, tie('value')),
    ),
  }))
  .value.map(plain);

describe('decide()', () => {
  const STRICTNESS = { allow: 0, require_approval: 1, deny: 2 };
  const atom = fc.constantFrom(
    'session.safe',
    'session.untrusted',
    'session.sensitive',
    "agent == 'a'",
    'n > 5',
    'trusted(to)',
    'true',
    'args.n / 0 > 1',
  );
  const condition = fc.oneof(
    atom,
    atom.map((one) => `!(${one})`),
    fc
      .tuple(atom, fc.constantFrom('&&', '||', '&& !', '|| !'), atom)
      .map(([left, operator, right]) => `${left} ${operator}(${right})`),
  );
  const action = fc.constantFrom('allow_always', 'allow_in_safe_context', 'require_approval', 'block_always');
  const tool = fc.record(
    {
      side_effect: fc.constantFrom('read', 'draft', 'write', 'destructive'),
      arguments: fc.constant({ n: { type: 'integer' }, to: { type: 'string' } }),
      call_policy: fc.array(
        fc.record({ when: condition, agents: fc.constant(['a']), action }, { requiredKeys: ['action'] }),
        { minLength: 1, maxLength: 3 },
      ),
      constraints: fc.array(condition, { maxLength: 1 }),
      approval: fc.record({ when: condition }),
    },
    { requiredKeys: ['side_effect', 'arguments'] },
  );
  const cause = { call: 'c', tool: 'x' };
  const agent = fc.constantFrom('a', 'b');
  const situation = fc.record({
    tool,
    n: fc.nat(10),
    known: fc.boolean(),
    autonomous: fc.boolean(),
    agent,
    labels: fc.subarray(['untrusted', 'sensitive']),
  });

  /** How much stricter the verdict is after `change`, which must never be less than 0 and must sometimes be more. */
  function neverLooser(extra, change) {
    let tightened = 0;
    const strictness = (policy, { n, known, autonomous, agent, agents = [agent], labels, uncertain }) => {
      const question = {
        caller: { autonomous, agent, agents },
        uncertain,
        trusted: { x: known },
        labels: Object.fromEntries(labels.map((label) => [label, cause])),
      };
      return STRICTNESS[ask(policy, { n, to: 'x' }, question).verdict];
    };
    fc.assert(
      fc.property(situation, extra, (before, added) => {
        const after = { ...before, ...change(before, added) };
        const difference =
          strictness(policyWith(after.tool), after) - strictness(policyWith(before.tool), before);
        if (difference > 0) tightened++;
        return difference >= 0;
      }),
    );
    expect(tightened).toBeGreaterThan(5);
  }

  test('adding a label to a session never loosens a verdict', () => {
    neverLooser(fc.constantFrom('untrusted', 'sensitive'), ({ labels }, label) => ({
      labels: [...labels, label],
    }));
  });
  test('delegating under another name never loosens a verdict', () => {
    neverLooser(agent, (before, name) => ({ agent: name, agents: [before.agent, name] }));
  });
  test("the agent's own doubt never loosens a verdict", () =>
    neverLooser(fc.constant(true), (_, uncertain) => ({ uncertain })));
  test('adding an authorization rule never loosens a verdict', () => {
    neverLooser(condition, (before, authorization) => ({ tool: { ...before.tool, authorization } }));
  });

  test('whatever is sent and whatever a fact holds, it permits only what the rules say', () => {
    const policy = policyWith(
      {
        arguments: { cents: { type: 'integer' } },
        authorization: 'requester == f.owner',
        constraints: ["f.status != 'void'", 'cents <= f.paid'],
      },
      { facts: { f: { http: { url: 'http://127.0.0.1/f' } } } },
    );
    const mostly = (usual) => fc.oneof({ arbitrary: usual, weight: 4 }, jsonValue);
    const fact = fc.record({
      owner: mostly(fc.constant('u1')),
      status: mostly(fc.constantFrom('paid', 'void')),
      paid: mostly(fc.nat(100)),
    });
    fc.assert(
      fc.property(mostly(fc.record({ cents: fc.nat(100) })), mostly(fact), (args, f) => {
        const answer = ask(policy, args, { facts: { f } });
        const cents = answer.args?.cents;
        const fine =
          f?.owner === 'u1' &&
          typeof f.status === 'string' &&
          f.status !== 'void' &&
          typeof f.paid === 'number' &&
          Number.isInteger(cents) &&
          cents <= f.paid;
        return answer.verdict === (fine ? 'allow' : 'deny');
      }),
    );
  });
});

describe('argument conversion', () => {
  const typed = fc.letrec((tie) => ({
    any: fc.oneof(
      { depthSize: 'small' },
      fc.maxSafeInteger().map((value) => ({ schema: { type: 'integer' }, value })),
      fc
        .double({ min: -1e9, max: 1e9, noNaN: true })
        .map((value) => ({ schema: { type: 'number' }, value: value || 0 })),
      fc.boolean().map((value) => ({ schema: { type: 'boolean' }, value })),
      fc.oneof(text, fc.json()).map((value) => ({ schema: { type: 'string' }, value })),
      tie('any').map(({ schema, value }) => ({
        schema: { type: 'array', items: schema },
        value: [value, value],
      })),
      tie('object'),
    ),
    object: fc.dictionary(fc.constantFrom('a', 'b', 'constructor'), tie('any')).map((fields) => {
      const each = (key) =>
        Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field[key]]));
      return {
        schema: { type: 'object', properties: each('schema'), additionalProperties: false },
        value: each('value'),
      };
    }),
  })).object;

  test('gives back the same values however many of them were sent as text', () => {
    fc.assert(
      fc.property(typed, fc.infiniteStream(fc.boolean()), ({ schema, value }, coins) => {
        const garble = (item) => {
          if (typeof item === 'string') return item;
          const inner = Array.isArray(item)
            ? item.map(garble)
            : typeof item === 'object'
              ? Object.fromEntries(Object.entries(item).map(([key, one]) => [key, garble(one)]))
              : item;
          return coins.next().value ? JSON.stringify(inner) : inner;
        };
        const read = argumentReader(schema);
        expect([read(value), read(garble(value))].map(canonicalJson)).toEqual(
          Array(2).fill(canonicalJson({ ok: true, args: value })),
        );
      }),
      { numRuns: 200 },
    );
  });

  test('keeps an integer exactly or refuses it', () => {
    const read = argumentReader({ properties: { n: { type: 'integer' } } });
    fc.assert(
      fc.property(fc.bigInt(-(2n ** 56n), 2n ** 56n), fc.boolean(), (n, quoted) => {
        const answer = read(quoted ? { n: String(n) } : `{"n":${n}}`);
        return answer.ok ? BigInt(answer.args.n) === n : !Number.isSafeInteger(Number(n));
      }),
    );
  });
});

describe('a digest', () => {
  const parts = fc.record({ id: text, fingerprint: text, args: jsonValue, preview: jsonValue });
  const reversed = (value) =>
    Array.isArray(value)
      ? value.map(reversed)
      : value && typeof value === 'object'
        ? Object.fromEntries(
            Object.entries(value)
              .reverse()
              .map(([key, item]) => [key, reversed(item)]),
          )
        : value;

  test('does not depend on the order of keys', () =>
    fc.assert(fc.property(parts, (one) => digestOf(one) === digestOf(reversed(one)))));

  test('changes with any one of its parts', () => {
    fc.assert(
      fc.property(
        parts,
        parts,
        fc.constantFrom('id', 'fingerprint', 'args', 'preview'),
        (one, other, key) => {
          fc.pre(!isDeepStrictEqual(one[key], other[key]));
          return digestOf(one) !== digestOf({ ...one, [key]: other[key] });
        },
      ),
    );
    // Values drawn apart nearly always differ in length, which any hash would notice.
    fc.assert(
      fc.property(
        parts,
        fc.constantFrom('id', 'fingerprint', 'args', 'preview', 'targets'),
        text,
        text,
        fc.nat(8),
        (one, key, before, after, digit) => {
          const [left, right] = [digit, digit + 1].map((n) => {
            const value = `${before}${n}${after}`;
            return digestOf({
              ...one,
              [key]: key === 'id' || key === 'fingerprint' ? value : { a: [one.args, value] },
            });
          });
          return left !== right;
        },
      ),
    );
    const bare = { id: 'c', fingerprint: 'f', args: {} };
    expect(digestOf(bare)).not.toBe(digestOf({ ...bare, preview: null }));
    expect(digestOf({ ...bare, args: '\ud800' })).not.toBe(digestOf({ ...bare, args: '\ud801' }));
  });
});

test('no path through the states of a call claims it after an outcome, or runs it after a refusal', () => {
  const walked = new Set();
  fc.assert(
    fc.property(fc.array(fc.nat(), { minLength: 12, maxLength: 30 }), (choices) => {
      const path = ['received'];
      for (const choice of choices) {
        const next = MOVES[path.at(-1)];
        if (next.length === 0) break;
        walked.add(`${path.at(-1)} to ${next[choice % next.length]}`);
        path.push(next[choice % next.length]);
      }
      const after = (states) =>
        path.some((state) => states.includes(state))
          ? path.slice(path.findIndex((state) => states.includes(state)) + 1)
          : [];
      const ENDED = ['succeeded', 'failed', 'in_doubt', 'rolled_back'];
      expect(after([...ENDED, 'released']).filter((state) => !ENDED.includes(state))).toEqual([]);
      expect(after(['denied', 'rejected', 'expired', 'cancelled', 'rolled_back'])).toEqual([]);
      // While an attempt may have had its effect, the call can get another attempt, an outcome, or be found unsent.
      // It never goes straight to a state which says that nothing ran.
      const fromClaim = path.filter((_, index) => path[index - 1] === 'executing');
      expect(['executing', 'ready', 'succeeded', 'failed', 'in_doubt']).toEqual(
        expect.arrayContaining(fromClaim),
      );
    }),
    { numRuns: 4000 },
  );
  // A move that no path took has not been tested.
  const moves = Object.entries(MOVES).flatMap(([from, next]) => next.map((to) => `${from} to ${to}`));
  expect([...walked].sort()).toEqual(moves.sort());
});

describe('fuzzing', () => {
  const UNITS = { ms: 1, s: 1000, min: 60_000, h: 3_600_000, days: 86_400_000 };
  const junk = fc.oneof(
    text,
    madeOf(
      '1',
      '0',
      '.',
      '-',
      'e9',
      '/',
      ' ',
      's',
      'M',
      'min',
      'constructor',
      'session',
      '٣',
      '999999999999',
    ),
  );

  test('durations and rates read what is well formed, and give nothing or a sane value for the rest', () => {
    fc.assert(
      fc.property(
        fc.nat(999),
        fc.integer({ min: 1, max: 999 }),
        fc.constantFrom(...Object.keys(UNITS)),
        (count, n, unit) => {
          expect(parseRate(`${count} / ${n}${unit}/Agent`)).toEqual({
            count,
            windowMs: n * UNITS[unit],
            per: 'agent',
          });
        },
      ),
    );
    fc.assert(
      fc.property(junk, (input) => {
        const [duration = 0, { count, windowMs } = { count: 0, windowMs: 1 }] = [
          parseDuration(input),
          parseRate(input),
        ];
        return [duration, count, windowMs - 1].every((n) => Number.isSafeInteger(n) && n >= 0);
      }),
      { numRuns: 10_000 },
    );
  });

  test('no value changes the host or the shape of a URL', () => {
    const template = parseUrlTemplate(
      'http://api.example.com/v1/{args.a}/x/{args.b}?q={args.a}',
      compileExpression,
    );
    const value = fc.oneof(
      text,
      madeOf('.', '/', '\\', '%2e', '%', '@', '#', '?', '&', ' ', '\t', '\0', 'a', '\ud800'),
    );
    fc.assert(
      fc.property(value, value, (a, b) => {
        const fill = () => fillUrl(template, scopeOf([{ args: { a, b } }]));
        if ([a, b].some((one) => ['', '.', '..'].includes(one) || !one.isWellFormed()))
          return void expect(fill).toThrow();
        const url = fill();
        expect([
          url.host,
          url.hash,
          [...url.searchParams],
          url.pathname.split('/').map(decodeURIComponent),
        ]).toEqual(['api.example.com', '', [['q', a]], ['', 'v1', a, 'x', b]]);
      }),
      { numRuns: 3000 },
    );
  });

  test('a URL template that is accepted has a host that no value can change', () => {
    let accepted = 0;
    fc.assert(
      fc.property(madeOf('h', '.com', '/', '\\', '?', '#', '@', ':', '{args.a}', '{', '}'), (rest) => {
        let hosts;
        try {
          const template = parseUrlTemplate(`http://h${rest}`, compileExpression);
          hosts = ['1', '2'].map((a) => fillUrl(template, scopeOf([{ args: { a } }])).host);
        } catch {
          return true;
        }
        accepted++;
        return hosts[0] === hosts[1];
      }),
      { numRuns: 5000 },
    );
    expect(accepted).toBeGreaterThan(100);
  });

  test('the exact JSON reader agrees with JSON.parse wherever it accepts', () => {
    fc.assert(
      fc.property(
        jsonValue,
        (value) => JSON.stringify(parseExact(JSON.stringify(value), 64).value) === JSON.stringify(value),
      ),
    );
    fc.assert(
      fc.property(
        madeOf('{', '}', '[', ']', '"a"', '"', ':', ',', '1', '-', '0', '.5', 'e', 'null', '//', '\\', ' '),
        (input) => {
          const read = parseExact(input, 64, 'output');
          return !read.ok || typeof JSON.parse(input) !== 'undefined';
        },
      ),
      { numRuns: 10_000 },
    );
  });

  test('a name pattern matches as its regular expression would', () => {
    fc.assert(
      fc.property(
        madeOf('a', 'b', '*'),
        madeOf('a', 'b'),
        (pattern, name) =>
          matches(pattern, name) === new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(name),
      ),
      { numRuns: 5000 },
    );
  });

  test('a damaged manifest loads or gives a located error, and never anything else', () => {
    const whole =
      'version: 1\nroles: { r: [t] }\ntools:\n  - name: t\n    arguments: { a: { type: string } }\n    constraints: [a != "x"]\n    run: { http: { url: "http://h/{args.a}" } }\n';
    fc.assert(
      fc.property(
        fc.nat(whole.length),
        fc.nat(6),
        madeOf('{', '[', ':', ' ', '\n', '&a ', '*a', '!', '"', '~', '${X}', '<<', '__proto__', '- ', '? '),
        (at, cut, inserted) => {
          try {
            policyOf(whole.slice(0, at) + inserted + whole.slice(at + cut));
          } catch (error) {
            expect([error.name, error.message.slice(0, 14)]).toEqual(['ManifestError', 'toolgate.yaml:']);
          }
        },
      ),
    );
  });
});

function digestOf({ id, args, preview, ...tool }) {
  return binding.digestOf(id, binding.bindingOf(tool, { args, preview }));
}
