import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { startDev } from 'toolgate/server';

const signalled = new Promise((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve(signal));
});

/** Runs `work` on embedded Temporal and Postgres. Their data goes afterwards, so every run starts the same. */
export async function withToolgate(options, work) {
  const dataDir = mkdtempSync(join(tmpdir(), 'toolgate-example-'));
  let dev;
  try {
    dev = await startDev({ dataDir, port: 0, onProgress: console.error, ...options });
    const finished = work({ ...dev, dataDir }).then(() => undefined);
    const signal = await Promise.race([finished, dev.failed, signalled]);
    if (signal) process.exitCode ??= 128 + constants.signals[signal];
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
  }
  await dev?.stop();
  rmSync(dataDir, { recursive: true, force: true });
  // Work that a signal cut short may still be waiting for an answer.
  process.exit();
}
