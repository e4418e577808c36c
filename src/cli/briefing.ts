import type { Diff } from '../policy/call/briefing.js';
import type { RememberTerms } from '../policy/call/call.js';

const SIGNS = { same: ' ', added: '+', removed: '-', note: '@' };

/** Every line starts with a sign of ours, so that no text can pose as another line of the output. */
export function describeDiff({ path, lines }: Diff): string {
  return [
    `  changes in ${JSON.stringify(path)}`,
    ...lines.map(({ kind, parts }) => `    ${SIGNS[kind]} ${parts.join('')}`),
  ].join('\n');
}

/** Which calls a remembered approval covers. */
export function describeBounds({ same, at_most: atMost, free, labels }: RememberTerms): string {
  const fixed = ({ argument, value }: RememberTerms['same'][number]): string =>
    `${argument} is ${JSON.stringify(value) ?? 'left out'}`;
  return [
    ...same.map(fixed),
    ...atMost.map((bound) =>
      typeof bound.value === 'number' ? `${bound.argument} is at most ${bound.value}` : fixed(bound),
    ),
    ...(free.length > 0 ? [`${free.join(', ')} can be anything`] : []),
    labels.includes('untrusted') ? 'more untrusted reads do not end it' : 'an untrusted read ends it',
  ].join('; ');
}
