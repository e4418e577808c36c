import { Context } from '@temporalio/activity';

const BEAT_MS = 2000;

/** Tells Temporal that this worker is alive for as long as `work` runs. */
export async function beating<T>(work: () => Promise<T>): Promise<T> {
  const context = Context.current();
  const timer = setInterval(() => context.heartbeat(), BEAT_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}
