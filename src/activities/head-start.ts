import { isDeepStrictEqual } from 'node:util';
import { loadCallContext, type CallContext } from '../store/calls/context.js';
import type { Policies } from '../config/policies.js';
import type { Store } from '../store/store.js';
import type { CallJudgement, PreviewFailure } from './judgement.js';

/** How long a workflow may take to arrive. After that its first step judges the call afresh. */
const KEEP_MS = 10_000;
/** A workflow that took longer than this was delayed, so what the verdict rests on is read again. */
const PROMPT_MS = 250;

export type Admission = CallContext & { judged?: CallJudgement | PreviewFailure };

type Ledger = { store: Store; policies: Policies };

async function stillHolds(deps: Ledger, early: Admission, arrivedAt: number): Promise<boolean> {
  const { judged, loadedAt, ...then } = early;
  if (judged?.policy !== deps.policies.current) return false;
  if (arrivedAt - loadedAt <= PROMPT_MS) return true;
  const now = await loadCallContext(deps.store, early.call.id);
  return isDeepStrictEqual({ ...now, loadedAt }, { ...then, loadedAt });
}

/**
 * Looks up a new call's facts and preview while Temporal is still starting its workflow in this process. It writes
 * nothing: only the workflow's first step commits a verdict, and only if the call is still as it was read here.
 */
export class HeadStarts {
  readonly #begun = new Map<string, { work: Promise<Admission | undefined>; timer: NodeJS.Timeout }>();

  begin(id: string, judging: Promise<Admission | undefined>): void {
    // Whatever goes wrong, the step meets it again and deals with it.
    const work = judging.catch(() => undefined);
    this.#begun.set(id, { work, timer: setTimeout(() => this.#begun.delete(id), KEEP_MS).unref() });
  }

  /** Gives each once, so a step that is repeated reads the call again. Undefined when it is out of date. */
  async take(deps: Ledger, id: string): Promise<Admission | undefined> {
    const arrivedAt = Date.now();
    const begun = this.#begun.get(id);
    this.#begun.delete(id);
    clearTimeout(begun?.timer);
    const early = await begun?.work;
    return early && (await stillHolds(deps, early, arrivedAt)) ? early : undefined;
  }
}
