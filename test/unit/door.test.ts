import { once } from 'node:events';
import { Backends } from '../../src/dispatch/backends.js';
import { dispatch, startTarget, STOPPED, through } from '../support/dispatch.js';
import { policyWith } from '../support/policy.js';

test('what an `open` has taken is let go at the deadline, though it never returns', async () => {
  let tidied = 0;
  const open = ({ afterwards }) => new Promise(() => afterwards(() => tidied++));
  expect([(await through(open, { timeoutMs: 50 })).kind, tidied]).toEqual(['failed', 1]);
});

test('no connection is left open without a request on it', async () => {
  const [backends, target] = [new Backends(), await startTarget()];
  const closed = [];
  target.server.on('connection', (socket) => closed.push(once(socket, 'close')));
  target.answer = (_, response) => void response.setHeader('connection', 'close').end('{}');
  const policy = policyWith({ run: { http: { url: target.url } } });
  const send = (look) => dispatch({ backends, env: {} }, policy, {}, { look });
  const slowly = (ms) => () => new Promise((resolve) => setTimeout(resolve, ms));
  for (let round = 0; round < 20; round++) await Promise.all([0, 1, 3, 9].map((ms) => send(slowly(ms))));
  expect([await send(() => STOPPED), target.requests.length]).toEqual([STOPPED, 80]);
  await Promise.all(closed);
  expect(closed).toHaveLength(81);
  await Promise.all([backends.close(), target.stop()]);
});
