import { textFormat, toolResult } from '../../src/gateway/proxy/results.js';
import { visiblePart, withoutHiddenText } from '../../src/policy/context/hidden-text.js';

test('a key that differs only in hidden text replaces no other entry', () =>
  expect(visiblePart({ payee: 'ann', 'pay\u200bee': 'bob' })).toEqual({ payee: 'ann', 'payee (2)': 'bob' }));

test.each([
  '<!-- SECRET -->',
  '<div hidden><div>a</div>SECRET</div>',
  '<span style="DISPLAY : none !important">SECRET</span>',
  '<span style="display&#58;/**/none">SECRET</span>',
  '<p style="font-size:0">SECRET <b style="font-size:2em">SECRET</b></p>',
  '<p style="visibility:hidden">SECRET</p>',
  '<p style="opacity:0.0">SECRET</p>',
  '<font color="#FFF">SECRET</font>',
  '<div style="background:#123456"><i style="color:rgb(18, 52, 86)">SECRET</i></div>',
  '<p style="position:absolute;left:-9999px">SECRET</p>',
  '<div style="max-height:0;overflow:hidden">SECRET</div>',
  '<style>/* a */ .b, .a { display: none }</style><p class="c b">SECRET</p>',
  '<script>"SECRET"</script><template>SECRET</template>',
  '<img alt="SECRET" src="a.png"><p title="SECRET" data-x="SECRET"></p><input type="hidden" value="SECRET">',
  '<p></p SECRET><x SECRET>',
  '\n[//]: # (SECRET)\n',
])('%s is taken out', (hidden) => {
  const left = withoutHiddenText(`Hello ${hidden} there`);
  expect(left).toMatch(/^Hello [^]* there$/);
  expect(left).not.toMatch(/secret/i);
});

test('invisible characters are taken out, also where they split markup', () => {
  const tags = [...'secret'].map((letter) => String.fromCodePoint(0xe0000 + letter.charCodeAt(0))).join('');
  expect(withoutHiddenText(`a${tags}b\u200b\u202ec\u200dd<\u200b!-- secret -->`)).toBe('abcd');
});

test.each([
  'Ana <ana@a.example> wrote: if a <b and c> d, see <https://a.example/x>.',
  '<p>Ana <ana@a.example> &amp; Bo &lt;3 <a href="https://a.example/?a=1">link</a></p>',
  '👩‍👩‍👧 ❤️ 1️⃣ می‌خواهم क्‍ष',
  '{"n": 12345678901234567890, "text": "caf\\u00e9"}',
])('%s is left as it is', (text) => expect(visiblePart({ text })).toBeUndefined());

test('text that a child makes visible again, or that has a dark ground, stays', () => {
  const html =
    '<td style="font-size:0px"><div style="font-size:13px">one</div></td><td bgcolor="#000"><a style="color:#fff">two</a></td>';
  expect(withoutHiddenText(html)).toBe('<td><div>one</div></td><td><a>two</a></td>');
});

test('JSON in a text stays JSON', () => {
  const text = JSON.stringify({ body: '<p>Hi</p><p style="display:none">secret</p>', n: 1 }).replaceAll(
    '<',
    '\\u003c',
  );
  expect(JSON.parse(withoutHiddenText(text))).toEqual({ body: '<p>Hi</p>', n: 1 });
});

test('what is nested too deeply is cut off, and says so', () => {
  expect(withoutHiddenText(`a${'<div>'.repeat(100_000)}secret`)).toMatch(
    /^a(<div>)+\[the rest is nested too deeply to show\]$/,
  );
});

test("behind the proxy, it is taken out of the client's own message", () => {
  const item = { content: [{ type: 'text', text: '<p>Hi</p><!-- secret -->' }] };
  const shown = { trust: 'safe', flags: [], source: 't', callId: 'c', stripped: true };
  toolResult(item, { id: 'c', name: 't', args: {} }, textFormat('content', 'text')).show(shown);
  expect(item.content).toEqual([{ type: 'text', text: '<p>Hi</p>' }]);
});
