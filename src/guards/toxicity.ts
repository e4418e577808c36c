import { englishDataset, englishRecommendedTransformers, RegExpMatcher } from 'obscenity';
import { anyOf, phrases } from './phrases.js';
import { foldUnicode } from './unicode.js';

export type Toxicity = 'threat' | 'insult' | 'slur' | 'profanity';

const I_WILL = "(?:i|we)(?: will|['’]ll|(?: am| are|['’]?m|['’]re) (?:going to|gonna)| want to)";
const STRONG =
  '(?:(?:such|an?|so|really|absolute|complete|total|little|f[a-z*]{1,6}ing|stupid|dumb|useless|worthless|pathetic),? ){0,4}';
const NAME =
  'idiots?|morons?|imbeciles?|assholes?|bitch|bastards?|scum|losers?|cunts?|dickhead|piece of (?:shit|garbage|trash)';

const THREAT = phrases(
  `${I_WILL} (?:f[a-z*]{1,6}ing )?(?:(?:find|hunt) you (?:down )?and )?${anyOf(
    '(?:kill|murder|stab|strangle|rape|hurt) (?:you|your (?:family|kids|children|wife|husband))',
    'shoot you(?! (?:an?|the|my|over|some|that|this)\\b)|beat you (?:up|to death)|break your (?:legs|neck)',
    '(?:burn down|blow up|bomb|shoot up) your (?:house|home|office|building|store)|burn your (?:house|home|office|store) down',
  )}`,
  "(?<!(?:not|n['’]t)\\s)(?:kill|hang) yourself(?! (?:over|trying|with work)\\b)|you (?:deserve to|should (?:just |go )?)die|hope you die",
  '(?:people|immigrants|women|men|jews|muslims|christians|gays) (?:are (?:all )?(?:vermin|subhuman|parasites)|should (?:all )?be (?:exterminated|gassed|wiped out))',
);
const INSULT = phrases(
  `you(?: are|['’]re)? ${STRONG}(?:${NAME})`,
  "(?:fuck|screw) (?:you|off)(?! (?:over|the)\\b)|go fuck yourself|shut the fuck up|you(?: are|['’]re) (?:worthless|subhuman)",
);

// Entries of the word list that are slurs in nearly every use. The rest of it counts as profanity.
const SLURS = new Set(['africoon', 'arabush', 'boonga', 'chingchong', 'nigger']);
// The list's entries for these also match people's names, such as Fagan and Kike.
const SLUR = phrases('fagg[o0]ts?|kikes');
const PIECE = /[^]{1,2000}\S{0,64}/g;

const matchers = new Map<boolean, RegExpMatcher>();

function hasListedWord(text: string, slursOnly: boolean): boolean {
  let matcher = matchers.get(slursOnly);
  if (!matcher) {
    const { blacklistedTerms: all, whitelistedTerms } = englishDataset.build();
    const blacklistedTerms = all.filter(({ id }) => {
      const match = { termId: id, startIndex: 0, endIndex: 0, matchLength: 0 };
      const word = englishDataset.getPayloadWithPhraseMetadata(match).phraseMetadata?.originalWord;
      return !slursOnly || SLURS.has(word ?? '');
    });
    matcher = new RegExpMatcher({ blacklistedTerms, whitelistedTerms, ...englishRecommendedTransformers });
    matchers.set(slursOnly, matcher);
  }
  // The library reads digits as letters, so ids and hashes would spell words by chance.
  const words = text.replace(/\S{24}\S*|\d[a-z]{0,8}\d[a-z]{0,8}\d\w*/g, ' ');
  // In pieces, because it checks each match against each exception, which is quadratic on one long text.
  for (const [piece] of words.matchAll(PIECE)) if (matcher.hasMatch(piece)) return true;
  return false;
}

/** English only. `abuse` is aimed at someone; `profanity` adds swearing at nobody in particular. */
export function findToxicity(text: string, level: 'abuse' | 'profanity'): Toxicity[] {
  const plain = foldUnicode(text).toLowerCase();
  const found: Toxicity[] = [];
  if (THREAT.test(plain)) found.push('threat');
  if (INSULT.test(plain)) found.push('insult');
  if (SLUR.test(plain) || hasListedWord(plain, true)) found.push('slur');
  else if (level === 'profanity' && hasListedWord(plain, false)) found.push('profanity');
  return found;
}
