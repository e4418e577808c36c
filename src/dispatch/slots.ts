import type { Tool } from '../policy/policy.js';
import type { Session } from '../store/sessions/sessions.js';

/** Temporal gives a worker this many steps at once. */
export const WORKER_STEPS = 300;
/** The rest is for steps that reach no tool, such as counting a vote. */
const SLOTS = WORKER_STEPS - 20;
const LAST_SLOTS = 40;
const FEW = 4;
const QUEUE_MS = 2000;

interface Lane {
  busy: number;
  waiting: Set<() => void>;
}

/** No slot came free soon. The workflow then waits on a timer, which costs the worker nothing. */
export class NoSlot extends Error {
  constructor(why: string) {
    super(`it is waiting its turn: ${why}`);
  }
}

/**
 * Caps how many calls of each tool one worker has out at once, for their facts, previews and runs alike, and shares the
 * worker out: a tool, a service or a user may hold at most twice as many slots as are still free, and the last few go
 * only to those that hold next to none.
 */
export class Slots {
  #taken?: string;
  #holders: string[] = [];

  constructor(
    private readonly lanes = new Map<string, Lane>(),
    /** How many steps each holder has, running or in a lane's queue. The whole worker's is under ''. */
    private readonly counts = new Map<string, number>(),
  ) {}

  /** Runs one step, and then frees the slot that it took, if it took one. */
  async forStep<T>(step: (slots: Slots) => Promise<T>): Promise<T> {
    const slots = new Slots(this.lanes, this.counts);
    try {
      return await step(slots);
    } finally {
      slots.#release();
    }
  }

  /** Takes one of the tool's slots for the rest of the step, unless the step has it already. Throws `NoSlot`. */
  async take(tool: Tool, { issuerId, principal }: Pick<Session, 'issuerId' | 'principal'>): Promise<void> {
    if (this.#taken !== undefined) return;
    const { name, concurrency, targets } = tool;
    if (this.#holders.length === 0)
      this.#share({
        [name]: `tool ${name}`,
        'its service': `service ${targets.run ?? name}`,
        'its user': `user ${issuerId} ${principal.id}`,
      });
    const lane = this.lanes.get(name) ?? { busy: 0, waiting: new Set() };
    this.lanes.set(name, lane);
    if (lane.busy < concurrency) lane.busy++;
    else if (lane.waiting.size >= Math.max(concurrency, 8) || !(await turnIn(lane)))
      throw new NoSlot(`${name} is at its \`concurrency\` of ${concurrency}`);
    this.#taken = name;
  }

  #share(holders: Record<string, string>): void {
    const free = SLOTS - (this.counts.get('') ?? 0);
    const most = free > 0 ? Math.max(2 * (free - LAST_SLOTS), FEW) : 0;
    for (const [who, holder] of Object.entries(holders))
      if ((this.counts.get(holder) ?? 0) >= most) throw new NoSlot(`${who} has its share of a busy worker`);
    this.#holders = ['', ...Object.values(holders)];
    this.#count(1);
  }

  #count(change: number): void {
    for (const holder of this.#holders) {
      const count = (this.counts.get(holder) ?? 0) + change;
      if (count > 0) this.counts.set(holder, count);
      else this.counts.delete(holder);
    }
  }

  #release(): void {
    this.#count(-1);
    if (this.#taken === undefined) return;
    const lane = this.lanes.get(this.#taken) as Lane;
    const [next] = lane.waiting;
    if (next) next();
    else if (--lane.busy === 0) this.lanes.delete(this.#taken);
  }
}

function turnIn({ waiting }: Lane): Promise<boolean> {
  return new Promise((resolve) => {
    const leave = (granted: boolean): void => {
      clearTimeout(timer);
      waiting.delete(grant);
      resolve(granted);
    };
    const grant = (): void => leave(true);
    const timer = setTimeout(leave, QUEUE_MS, false);
    waiting.add(grant);
  });
}
