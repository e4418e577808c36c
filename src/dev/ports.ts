import { randomInt } from 'node:crypto';
import { connect, createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

// Below the ranges that systems give to outgoing connections, so that none of those takes the port while
// its server starts or restarts.
const [FIRST_PORT, LAST_PORT] = [15_000, 32_000];

function bindFailure(port: number): Promise<string | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once('error', (error: NodeJS.ErrnoException) => resolve(error.code ?? error.message));
    server.listen(port, LOOPBACK, () => server.close(() => resolve(undefined)));
  });
}

/** The port asked for, if it is free; for 0 or none, any free port. */
export async function choosePort(purpose: string, wanted = 0): Promise<number> {
  if (!Number.isInteger(wanted) || wanted < 0 || wanted > 65_535) {
    throw new Error(`${wanted} is not a port for ${purpose}; give 1 to 65535, or 0 for any free one.`);
  }
  for (let attempt = 1; ; attempt++) {
    const port = wanted || randomInt(FIRST_PORT, LAST_PORT);
    const failure = await bindFailure(port);
    if (!failure) return port;
    if (wanted || attempt === 100) {
      const state = failure === 'EADDRINUSE' ? 'is in use' : `cannot be opened (${failure})`;
      throw new Error(`Port ${port}, for ${purpose}, ${state}; free it or choose another (0 picks one).`);
    }
  }
}

/** Resolves if something on loopback accepts a connection at this port, and rejects if not. */
export function reachPort(port: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const socket = connect(port, LOOPBACK, () => {
      socket.destroy();
      resolve();
    }).on('error', reject);
  });
}
