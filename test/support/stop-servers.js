import { rmSync } from 'node:fs';

export default async function stopSharedServers() {
  const { servers, dataDir } = globalThis.sharedServers;
  await servers.stop();
  rmSync(dataDir, { recursive: true, force: true });
}
