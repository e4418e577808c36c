import { codePointName, INVISIBLE } from '../policy/values/invisible.js';

// Bounded, because a very long run would overflow the stack of the regular expression engine.
const RUNS = new RegExp(`((?:${INVISIBLE.source}){1,1000})`, 'u');
const NAMED_IN_A_RUN = 3;

export function hasUnseen(text: string): boolean {
  return RUNS.test(text);
}

/** Plain text at even positions, and runs of unseen characters at odd ones. */
export function splitUnseen(text: string): string[] {
  return text.split(RUNS);
}

export function nameUnseen(run: string): string {
  const characters = [...run];
  const codes = characters.slice(0, NAMED_IN_A_RUN).map(codePointName);
  const rest = characters.length - codes.length;
  return codes.join(' ') + (rest > 0 ? ` and ${rest} more` : '');
}
