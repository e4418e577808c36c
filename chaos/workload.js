// What each session will do. It depends on the seed and the session's number alone.
import { randomFor } from './random.js';
import { APPROVAL_ABOVE, CAP, FINANCE, GATED, GUARDED, IDEMPOTENT, OUTSIDER, RESTORING } from './rules.js';

export const CALLS_PER_SESSION = 5;
/** These run at once, so that they race for their principal's rate limit and budget. */
const SESSIONS_PER_PRINCIPAL = 6;

/** Long enough that the manifest often moves meanwhile, and shorter than an approval's time-out. */
const DAWDLE_MS = 10_000;

export const AGENTS = ['agent-0', 'agent-1', 'agent-2', 'agent-3', 'agent-4'];

const TOOLS = {
  lookup: 12,
  charge: 22,
  reserve: 12,
  ship: 9,
  notify: 11,
  wire: 6,
  post: 11,
  credit: 8,
  depot__pack: 8,
  assign: 16,
  purge: 1,
};

/** What people do about a call that waits, in order. */
function planReview(random) {
  const [first, second, third] = random.shuffled(FINANCE);
  const approve = (approver) => ({ approver, verdict: 'approve' });
  const both = [approve(first), approve(second)];
  const edit = (cents) => ({ ...approve(second), cents });
  const plans = {
    approve: both,
    race: [{ together: [...both, { approver: third, verdict: 'reject' }] }],
    edit: [edit(random.between(1, CAP)), approve(third)],
    edit_after_vote: [approve(first), edit(random.between(1, CAP))],
    bad_edit: [edit(CAP + 100), ...both],
    one_voter_twice: [approve(first), approve(first), { cancel: true }],
    outsider: [approve(OUTSIDER), { approver: first, verdict: 'reject' }],
    cancel: [{ together: [...both, { cancel: true }] }],
    lose_account: [{ loseAccount: true }, ...both],
    blip: [{ blip: random.pick(['accounts', 'preview']) }, ...both],
    dawdle: [{ pauseMs: DAWDLE_MS }, ...both],
    switch_off: [{ switchOff: true }, ...both],
    silence: [],
  };
  return plans[
    random.weighted({
      ...Object.fromEntries(Object.keys(plans).map((name) => [name, 1])),
      approve: 8,
      edit: 3,
      blip: 4,
      dawdle: 3,
      switch_off: 3,
    })
  ];
}

function planCall(random, ref) {
  const tool = random.weighted(TOOLS);
  const size = random.weighted(
    GUARDED.includes(tool)
      ? { small: 10, large: 9, over: 1 }
      : { small: 3, large: GATED.includes(tool) ? 1 : 0 },
  );
  const range = { small: [1, APPROVAL_ABOVE], large: [APPROVAL_ABOVE + 1, CAP], over: [CAP + 1, 2 * CAP] }[
    size
  ];
  const behave = random.weighted({
    well: 92,
    decline: 3,
    crash_in_run: 2,
    crash_in_undo: 1,
    busy: tool === IDEMPOTENT ? 12 : 2,
  });
  return {
    tool,
    args: { ref, cents: random.between(...range), behave },
    ownAccount: random.chance(0.95),
    // `once` has no key and is never repeated, so only Toolgate can see it through.
    style: random.weighted({ keyed: 13, duplicated: 2, once: 3, cancelled: 1, proposed: 1 }),
    review: planReview(random),
    // Whether an operator switches its session off while it is being sent again.
    switchedOff: behave === 'busy' && random.chance(0.4),
    settles: random.chance(0.5),
    // Whether a person changes its ticket afterwards.
    changed: tool === RESTORING && random.chance(0.6),
  };
}

export function planSession(seed, number) {
  const random = randomFor(seed, 'session', number);
  return {
    principal: `user-${Math.floor(number / SESSIONS_PER_PRINCIPAL)}`,
    agent: random.pick(AGENTS),
    calls: Array.from({ length: CALLS_PER_SESSION }, (_, index) => planCall(random, `r${number}-${index}`)),
    rollbacks: Number(random.weighted({ 0: 15, 1: 4, 2: 1 })),
    rollbackAfterMs: random.chance(0.4) ? DAWDLE_MS : 0,
  };
}
