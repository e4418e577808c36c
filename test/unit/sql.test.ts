import { lint } from '../../src/authoring/lint/index.js';
import { compileExpression, scopeOf } from '../../src/policy/cel/expression.js';
import { compilePolicy } from '../../src/policy/compile/index.js';
import { parseManifest } from '../../src/policy/manifest/parse.js';
import { lastingCall, parameterMismatch } from '../../src/policy/actions/sql-parameters.js';

describe('rules over values that a database gives as text', () => {
  const scope = scopeOf([
    {
      now: Date.UTC(2027, 2, 1, 12),
      third: '33.3333333333333333',
      more: '100.0000000000000001',
      id: '9007199254740993',
    },
  ]);

  test.each([
    `'2027-03-01' < now && now < '2027-03-02'`,
    `'2027-03-01T12:00:00.000001' > now && '2027-03-01T12:00:00' <= now`,
    `'2027-03-01T09:00:00-08:00' > now`,
    `timestamp('2027-03-01 12:00:00') == now`,
    `now - '2027-03-01' == duration('12h') && '2027-03-01' + duration('13h') > now`,
    `'-infinity' < now && now < 'infinity'`,
    `'2027-03-01T09:00:00.5Z' > '2027-03-01T09:00:00Z' && '2027-03-01T09:00:00-08:00' > '2027-03-01T12:00:00Z'`,
    `'2027-03-01 13:00:00' > '2027-03-01T12:00:00' && '2027-03-01' >= '2027-03-01T00:00:00Z'`,
    `'2027-03-01T09:00+02:00' < '2027-03-01T08:00:00Z' && '2027-03-01T12:01' > now`,
    `'2027-03-01 09:00:00+02' < '2027-03-01t08:00z' && '2027-03-01T13:00:00+0530' < '2027-03-01T07:31Z'`,
    `'10000-01-01T07:59:59Z' > now && '10000-01-01T07:59:59Z' > '2027-03-01' && '0001-12-31T14:41:01Z BC' < now`,
    'id == 9007199254740993 && !(9007199254740993 != id) && id != 9007199254740992',
    'third > 33 && third < 33.34 && 34 >= third && third != 33',
    'more > 100 && third < more && more - 100 > 0',
    'third * 3 > 99.9 && id > 9007199254740992',
    '100/3.0 > 33.3',
    `'10' < '9' && third + '!' == '33.3333333333333333!'`,
  ])('%s holds', (source) =>
    expect(compileExpression(source).evaluate(scope)).toEqual({ ok: true, value: true }),
  );

  test.each([
    `'5' < 10`,
    `'5' != 5`,
    `'5' * 2 == 10`,
    `'soon' < now`,
    `'2027-02-30' < now`,
    `'03/01/2027' < now`,
    'null < now',
  ])('%s is an error', (source) => expect(compileExpression(source).evaluate(scope).ok).toBe(false));
});

test.each([
  ['select pg_catalog.PG_TERMINATE_BACKEND ($1)', 'PG_TERMINATE_BACKEND'],
  [`select dblink_exec('far', 'delete from t')`, 'dblink_exec'],
  [`select * from dblink('far', 'INSERT into t values (1) returning n') as (n int)`, 'dblink'],
  [`select dblink_send_query('far', $q$with d as (delete from t) select 1$q$)`, 'dblink_send_query'],
  [`insert into t select * from dblink('far', 'select updated_at from t') as (at date)`, undefined],
  [`select * from dblink('far', 'drop table t') as (status text)`, 'dblink'],
  [`select * from dblink('far', 'update t as a set n = 1') as (status text)`, 'dblink'],
  [`insert into t select 'update', n from dblink('far', 'select n from t for update') as (n int)`, undefined],
  [`update t set setval = 'setval(1)', n = my_setval(1) -- setval(2)`, undefined],
])('the call in %s that outlasts a rollback is %s', (query, name) => expect(lastingCall(query)).toBe(name));

describe('`params` that do not fit their query', () => {
  test.each([
    ['select $2, $1, $1', 2],
    [`select '$3', "$4", a$5, E'\\'$6', 'it''s $7', $1 -- $8\n /* $9 */`, 1],
    ['select $$ $2 $$, $é$ $$ $3 $é$, $1', 1],
    [`select date'\\', $1, ''`, 1],
    ['select 1', 0],
  ])('%s takes %i', (query, count) => {
    const fits = (length: number) =>
      parameterMismatch({ query, params: Array(length).fill('1') }) === undefined;
    expect([0, 1, 2, 3].filter(fits)).toEqual([count]);
  });

  test('are a warning at load, and an error in lint', () => {
    const parsed = parseManifest(
      `version: 1
roles: { agent: [t] }
databases: { default: { url: 'postgres://127.0.0.1/shop' } }
facts: { f: { sql: { query: select $1 } } }
tools:
  - name: t
    run: { sql: { query: select 1 } }
    undo: { sql: { query: 'select $1, $2', params: [1] } }`,
      { env: {} },
    );
    const policy = compilePolicy(parsed, {});
    const messages = [
      expect.stringMatching(/yaml:4:.*takes 1 value,/),
      expect.stringMatching(/yaml:8:.*takes 2 values/),
    ];
    expect(policy.warnings).toEqual(messages);
    expect(lint(policy, parsed)).toMatchObject(messages.map((message) => ({ severity: 'error', message })));
  });
});
