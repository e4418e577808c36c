// Loaded into a process under test with `--import`. At each pause point it asks the test, and waits for the answer.
import { subscribe } from 'node:diagnostics_channel';

subscribe('toolgate:pause', ({ point, purpose, call, until }) => {
  const body = JSON.stringify({ point, purpose, call: { id: call.id, args: call.args } });
  until.push(fetch(process.env.PAUSE_URL, { method: 'POST', body }));
});
