import { NoSlot, Slots } from '../../src/dispatch/slots.js';

const toolAt = (name, service) => ({ name, concurrency: 1000, targets: { run: service } });
const userOf = (id) => ({ issuerId: 'app', principal: { id } });

test.each([
  ['one user', (n) => [toolAt(`t${n % 6}`, `s${n % 6}`), userOf('ann')]],
  ['one service', (n) => [toolAt(`t${n}`, 's'), userOf(`u${n}`)]],
  [
    'ten users, one after another',
    (n) => [toolAt(`t${(n / 100) | 0}`, `s${(n / 100) | 0}`), userOf(`u${(n / 100) | 0}`)],
  ],
  ['thirty services', (n) => [toolAt(`t${n % 30}`, `s${n % 30}`), userOf(`u${n}`)]],
])('steps that hang on %s leave room for another, and give it all back', async (_, stepOf) => {
  const slots = new Slots();
  async function fill() {
    let [end, taken] = [undefined, 0];
    const over = new Promise((resolve) => (end = resolve));
    const steps = Array.from({ length: 1000 }, (_, n) =>
      slots
        .forStep((own) => own.take(...stepOf(n)).then(() => (taken++, over)))
        .catch((error) => error instanceof NoSlot),
    );
    await slots.forStep((own) => own.take(toolAt('healthy', 'well'), userOf('bob')));
    end();
    expect((await Promise.all(steps)).filter(Boolean)).toHaveLength(1000 - taken);
    return taken;
  }
  const first = await fill();
  expect([first > 150, first < 280, await fill()]).toEqual([true, true, first]);
});
