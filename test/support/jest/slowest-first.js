import Sequencer from '@jest/test-sequencer';

// These take the longest. Started last, one would leave the other workers idle.
const SLOW =
  /\/(execution|outages|durable|system\/limits|robustness|cli|reach|inbox|routes|properties)\.test/;
const rank = ({ path }) => (SLOW.test(path) ? 0 : path.includes('/system/') ? 1 : 2);

/** Jest orders files by their last run, which a fresh machine lacks. */
export default class SlowestFirst extends Sequencer {
  sort(tests) {
    return super.sort(tests).sort((a, b) => rank(a) - rank(b));
  }
}
