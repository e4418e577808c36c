import type { Dependencies } from '../activities/dependencies.js';

export interface Repeating {
  stop(): Promise<void>;
}

/** Runs `work` now, every so often, and whenever `topic` is announced, one run at a time. A failed run is logged. */
export function repeat(
  { store, log }: Pick<Dependencies, 'store' | 'log'>,
  topic: string,
  everyMs: number,
  work: () => Promise<void>,
): Repeating {
  let running: Promise<void> | undefined;
  let again = false;
  const loop = async (): Promise<void> => {
    do {
      again = false;
      await work().catch((error: Error) =>
        log.warn({ reason: error.message }, `the ${topic} failed and will be tried again`),
      );
    } while (again);
    running = undefined;
  };
  const trigger = (): void => {
    if (running) again = true;
    else running = loop();
  };
  const timer = setInterval(trigger, everyMs);
  const unsubscribe = store.bus.subscribe(topic, trigger);
  trigger();
  return {
    async stop() {
      clearInterval(timer);
      unsubscribe();
      again = false;
      await running;
    },
  };
}
