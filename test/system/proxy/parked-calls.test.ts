import { startToolgate } from '../../../src/runtime/start.js';
import { APIS, conversation } from '../../support/proxy-clients.js';
import { eventually } from '../../support/service.js';
import { agent, approver, calling, post, provider, second, stack, strict, TOOLS } from './setup.js';

describe('a parked call', () => {
  async function givenUp(stream = false) {
    const talk = await agent('chat', stream);
    provider.answer({
      toolCalls: [...calling('refund', { cents: 500 }).toolCalls, { id: 'call_1', name: 'lookup', args: {} }],
    });
    const patience = new AbortController();
    const first = talk.say('Refund me.').next({ signal: patience.signal });
    const call = await talk.held();
    await eventually(
      async () =>
        (await stack.sql('select 1 from proxy_calls where session_id = $1', [talk.session.id])).length === 2,
    );
    patience.abort();
    await expect(first).rejects.toThrow('aborted');
    // A later request on the same gateway shows that it has seen the hang-up.
    await talk.session.tools();
    return { talk, call };
  }

  test.each([false, true])(
    'approved after its client gave up goes to the retry, whatever the model says then (streamed: %s)',
    async (stream) => {
      const { talk, call } = await givenUp(stream);
      await approver.approve(call);
      provider.answer(calling('refund', { cents: 777 }, 'other'));
      expect((await talk.elsewhere().next()).calls).toEqual([
        { id: 'call_0', name: 'refund', args: { cents: 500 } },
        { id: 'call_1', name: 'lookup', args: {} },
      ]);
      expect(await talk.states()).toEqual(['released', 'released']);
      expect(await talk.audited('approval_requested')).toBe(1);
    },
  );

  test('goes to just one of several requests that wait for it', async () => {
    const talk = (await agent()).say('Refund me.');
    provider.answer(calling('refund', { cents: 500 }));
    let holding = 0;
    const body = { model: 'm', stream: true, ...APIS.chat.body(talk.history, [APIS.chat.tool('refund')]) };
    const replies = [stack, second, stack].map(async (on) => {
      let text = '';
      for await (const chunk of (await post(APIS.chat.path, talk.session.token, body, on)).body) {
        const before = text.includes(': keep-alive');
        text += Buffer.from(chunk).toString();
        if (!before && text.includes(': keep-alive')) holding++;
      }
      return text;
    });
    await eventually(() => holding === 3);
    await approver.approve(await talk.held());
    const texts = await Promise.all(replies);
    expect(texts.filter((text) => text.includes('"name":"refund"'))).toHaveLength(1);
    expect(texts.filter((text) => text.includes('already been handed over'))).toHaveLength(2);
    expect(await talk.states()).toEqual(['released']);
  });

  test('is withdrawn, and its budget freed, if its session is switched off before it is collected', async () => {
    const { talk, call } = await givenUp();
    await approver.approve(call);
    await eventually(async () => (await talk.states())[0] === 'released');
    expect(await talk.spent()).toBe(500);
    await stack.sql(`insert into switches (kind, name, actor) values ('session', $1, 'test')`, [
      talk.session.id,
    ]);
    expect(await talk.next()).toMatchObject({ calls: [], text: expect.stringContaining('tool_disabled') });
    expect(await talk.spent()).toBe(0);
  });

  test('is kept through a restart of its gateway', async () => {
    const leaving = await startToolgate(stack.settings, {
      worker: false,
      gateway: { port: 0 },
      log: stack.gate.log,
    });
    const talk = (await agent()).say('Refund me.');
    provider.answer(calling('refund', { cents: 500 }));
    const first = conversation(leaving.url, talk.session.token, 'chat', false, TOOLS)
      .say('Refund me.')
      .next()
      .catch((error) => error);
    const call = await talk.held().finally(() => leaving.stop());
    expect((await first).status).toBe(503);
    await approver.approve(call);
    provider.answer('I have changed my mind.');
    expect(await talk.next()).toMatchObject({ calls: [{ args: { cents: 500 } }], wantsTools: true });
  });

  test('that is rejected never reaches the client', async () => {
    const talk = await agent();
    provider.answer(calling('refund', { cents: 500 }));
    const reply = talk.say('Refund me.').next();
    await approver.reject(await talk.held());
    expect(await reply).toMatchObject({ calls: [], text: expect.stringContaining('(rejected)') });
  });

  test.each([
    ['chat', true],
    ['messages', false],
  ])("has the model's words as its reason (%s, streamed: %s)", async (api, stream) => {
    const talk = await agent(api, stream);
    provider.answer({
      ...calling('refund', { cents: 500 }),
      text: 'It arrived broken, so I will refund it.',
    });
    const reply = talk.say('Refund me.').next();
    const call = await approver.get((await talk.held()).id);
    await approver.reject(call);
    await reply;
    expect(call.reason).toBe('It arrived broken, so I will refund it.');
  });

  test('that outlasts the wait stays open, and is collected when the model makes it again', async () => {
    const talk = await agent('messages', false, { on: strict, tools: ['refund'] });
    provider.answer(calling('refund', { cents: 500 }), calling('refund', { cents: '500' }, 'again'));
    expect(await talk.say('Refund me.').next()).toMatchObject({
      calls: [],
      text: expect.stringContaining('waiting for a person'),
    });
    await (await strict.approver()).approve(await talk.held());
    await eventually(async () => (await talk.states())[0] === 'released');
    expect((await talk.say('And now?').next()).calls).toEqual([
      { id: 'again', name: 'refund', args: { cents: 500 } },
    ]);
    expect(await talk.states()).toEqual(['released']);
  });
});
