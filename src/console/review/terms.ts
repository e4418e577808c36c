import type { RememberTerms } from '../../policy/call/call.js';
import { counted, h, joined, type Child } from '../dom.js';
import { duration } from '../time.js';
import { drawValue } from '../values.js';

const code = (name: string): Child => h('code', {}, name);

/** Which calls a remembered approval covers. Whoever gives one has read all of this first. */
export function boundsOf({ same, at_most: atMost, free, labels }: RememberTerms): HTMLElement {
  const fixed = ({ argument, value }: RememberTerms['same'][number]): Child => [
    code(argument),
    value === undefined ? ' is left out' : [' is ', drawValue(value, 1)],
  ];
  const bounds = [
    ...same.map(fixed),
    ...atMost.map((bound) =>
      typeof bound.value === 'number'
        ? [code(bound.argument), ' is at most ', drawValue(bound.value)]
        : fixed(bound),
    ),
    free.length > 0 && [
      joined(free.map(code), ', '),
      ' can be ',
      h('strong', {}, 'anything'),
      ' that the rules permit',
    ],
    labels.includes('untrusted')
      ? h(
          'strong',
          {},
          'This session has read untrusted data, and reading more will not end this approval.',
          free.length > 0 && [' That data could decide ', joined(free.map(code), ', '), '.'],
        )
      : 'It ends if the session reads untrusted data',
    !labels.includes('sensitive') && 'It ends if the session reads sensitive data',
  ];
  return h(
    'ul.bounds',
    {},
    bounds.filter(Boolean).map((bound) => h('li', {}, bound)),
  );
}

export function offerOf(tool: string, terms: RememberTerms, alone: boolean): Child {
  const reach = h(
    'strong',
    {},
    `up to ${counted(terms.max, 'more call')} in the next ${duration(terms.seconds * 1000)}`,
  );
  return [
    h('p', {}, 'This also approves ', reach, ' to ', code(tool), ', by any agent of this session, where:'),
    boundsOf(terms),
    h(
      'p.quiet',
      {},
      'Each is still checked against the rules, and nobody sees its preview. You can end this under Remembered.',
      !alone && ' It holds only if every voter chooses it.',
    ),
  ];
}
