import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startServers } from '../../dist/dev/servers.js';

/** One Temporal and one Postgres for all system tests. */
export default async function startSharedServers() {
  const dataDir = mkdtempSync(join(tmpdir(), 'toolgate-test-'));
  const servers = await startServers({ dataDir, durable: false, ui: false });
  void servers.exited.then((error) => console.error(error.message));
  process.env.TEST_TEMPORAL_ADDRESS = servers.temporalAddress;
  process.env.TEST_DATABASE_URL = servers.databaseUrl;
  globalThis.sharedServers = { servers, dataDir };
}
