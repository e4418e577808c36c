// What each session will do. It depends on the seed and the session's number alone.
import { randomFor } from './random.js';
import { APPROVAL_ABOVE, CAP, FINANCE, GUARDED, OUTSIDER } from './rules.js';

export const CALLS_PER_SESSION = 5;
/** These run at once, so that they race for their principal's rate limit and budget. */
const SESSIONS_PER_PRINCIPAL = 6;

const TOOLS = { lookup: 20, charge: 24, reserve: 12, ship: 12, notify: 12, wire: 6, post: 13, purge: 1 };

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
    silence: [],
  };
  return plans[
    random.weighted({
      ...Object.fromEntries(Object.keys(plans).map((name) => [name, 1])),
      approve: 8,
      edit: 3,
    })
  ];
}

function planCall(random, ref) {
  const tool = random.weighted(TOOLS);
  const size = GUARDED.includes(tool) ? random.weighted({ small: 10, large: 9, over: 1 }) : 'small';
  const range = { small: [1, APPROVAL_ABOVE], large: [APPROVAL_ABOVE + 1, CAP], over: [CAP + 1, 2 * CAP] }[
    size
  ];
  const behave = random.weighted({ well: 94, decline: 3, crash_in_run: 2, crash_in_undo: 1 });
  return {
    tool,
    args: { ref, cents: random.between(...range), behave },
    ownAccount: random.chance(0.95),
    // `once` has no key and is never repeated, so only Toolgate can see it through.
    style: random.weighted({ keyed: 13, duplicated: 2, once: 3, cancelled: 1, proposed: 1 }),
    review: planReview(random),
    settles: random.chance(0.5),
  };
}

export function planSession(seed, number) {
  const random = randomFor(seed, 'session', number);
  return {
    principal: `user-${Math.floor(number / SESSIONS_PER_PRINCIPAL)}`,
    calls: Array.from({ length: CALLS_PER_SESSION }, (_, index) => planCall(random, `r${number}-${index}`)),
    rollbacks: Number(random.weighted({ 0: 15, 1: 4, 2: 1 })),
  };
}
