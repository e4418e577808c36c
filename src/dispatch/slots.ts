import type { Tool } from '../policy/policy.js';

const QUEUE_MS = 2000;

interface Lane {
  busy: number;
  waiting: Set<() => void>;
}

/** No slot came free soon. The workflow then waits on a timer, which costs the worker nothing. */
export class NoSlot extends Error {
  constructor({ name, concurrency }: Tool) {
    super(`it is waiting its turn: ${name} is at its \`concurrency\` of ${concurrency}`);
  }
}

/**
 * Caps how many calls of each tool one worker has out at once, for their facts, previews and runs alike, so that a
 * slow tool cannot take every activity slot.
 */
export class Slots {
  #taken?: string;

  constructor(private readonly lanes = new Map<string, Lane>()) {}

  /** Runs one step, and then frees the slot that it took, if it took one. */
  async forStep<T>(step: (slots: Slots) => Promise<T>): Promise<T> {
    const slots = new Slots(this.lanes);
    try {
      return await step(slots);
    } finally {
      slots.#release();
    }
  }

  /** Takes one of the tool's slots for the rest of the step, unless the step has it already. Throws `NoSlot`. */
  async take(tool: Tool): Promise<void> {
    if (this.#taken !== undefined) return;
    const { name, concurrency } = tool;
    const lane = this.lanes.get(name) ?? { busy: 0, waiting: new Set() };
    this.lanes.set(name, lane);
    if (lane.busy < concurrency) lane.busy++;
    else if (lane.waiting.size >= Math.max(concurrency, 8) || !(await turnIn(lane))) throw new NoSlot(tool);
    this.#taken = name;
  }

  #release(): void {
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
