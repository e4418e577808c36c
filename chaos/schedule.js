// Which faults strike, in what order, at what moment and for how long. It depends on the seed alone.
import { randomFor } from './random.js';

const IN_A_WORKER = ['claim', 'undo', 'sql_commit', 'effect', 'outcome', 'vote', 'effect'];
const ANYWHERE = [...IN_A_WORKER, 'accept'];

/** Each link set is what one cut takes away: the victim's links to or from those peers. */
const VICTIMS = {
  worker: { moments: IN_A_WORKER, peers: [['postgres'], ['temporal'], ['postgres', 'temporal', 'target']] },
  gateway: { moments: ['accept'], peers: [['temporal'], ['postgres'], ['client']] },
  combined: {
    moments: ANYWHERE,
    peers: [['postgres', 'temporal', 'target', 'client'], ['postgres'], ['temporal']],
  },
  temporal: { moments: ANYWHERE },
  postgres: { moments: ANYWHERE },
  target: { moments: ['effect', 'undo'] },
};

// A heartbeat, a workflow task and a request to Temporal time out at 10 s, a claim's lease at 5 s, an idle
// transaction at 15 s and a query at 35 s; a call is overdue at 30 s, and swept within 10 s more.
const PAST_HEARTBEAT_MS = 12_000;
const PAST_IDLE_TRANSACTION_MS = 17_000;
const PAST_EVERYTHING_MS = 42_000;
const LONG_TURN = 2;

/** The lanes run side by side, so faults overlap. Within a lane they take turns. */
const LANES = [
  ['worker', 'target'],
  ['gateway', 'combined'],
  ['temporal', 'postgres'],
];

function plan(seed, victim, action, turn, random) {
  const { moments, peers } = VICTIMS[victim];
  // The first of each kind strikes an effect in hand where it can; later ones take each moment in turn.
  const order = randomFor(seed, 'moments', victim, action).shuffled(moments);
  const moment = turn === 0 && moments.includes('effect') ? 'effect' : order[turn % order.length];
  const fault = { kind: `${action} ${victim}`, victim, action, moment, ms: random.between(500, 2500) };
  if (action === 'freeze') {
    const isServer = victim === 'temporal' || victim === 'postgres';
    fault.ms =
      turn === LONG_TURN ? PAST_EVERYTHING_MS : isServer ? PAST_HEARTBEAT_MS : PAST_IDLE_TRANSACTION_MS;
  } else if (action === 'cut') {
    fault.style = (turn + Object.keys(VICTIMS).indexOf(victim)) % 2 === 0 ? 'stall' : 'reset';
    fault.peers = peers?.[turn % peers.length];
    if (fault.style === 'stall') fault.ms = PAST_HEARTBEAT_MS;
  }
  return fault;
}

/** One round has every kind of fault. Later ones have more of those that leave the traffic running. */
export function scheduleFaults(seed, rounds) {
  const random = randomFor(seed, 'faults');
  const turns = {};
  const faultsOf = (victim) =>
    (victim === 'target' ? ['cut'] : ['kill', 'freeze', 'cut']).map((action) => {
      const turn = (turns[action + victim] = (turns[action + victim] ?? -1) + 1);
      return plan(seed, victim, action, turn, random);
    });
  return LANES.map((victims) =>
    Array.from({ length: rounds }, (_, round) => {
      const again = round > 0 && victims.includes('worker') ? ['worker', 'worker', 'target'] : [];
      return random.shuffled([...victims, ...again].flatMap(faultsOf));
    }).flat(),
  );
}
