import { existsSync } from 'node:fs';
import type { Settings } from '../config/settings.js';
import { startPostgres } from '../dev/postgres.js';
import { connectChecked, connectionTo, DEFAULT_SCHEMA } from '../store/connection.js';
import { inspectSchema } from '../store/migrate.js';
import { rotateSecret, type Rotation } from '../store/secret/rotate.js';
import { openStore } from '../store/store.js';
import { credentialsFile, credentialsIn, keepCredentials, newCredentials } from './dev-credentials.js';
import { redactorFor } from '../config/known-secrets.js';
import { maskedLog } from '../masking/log.js';
import { createLog } from './log.js';

type Database = Pick<Settings, 'databaseUrl' | 'schema' | 'secret' | 'previousSecret'>;
type OnProgress = (line: string) => void;

/** Opening the store would set up a new database here, and leave the real one as it is. */
async function refuseEmpty({ databaseUrl, schema = DEFAULT_SCHEMA }: Database): Promise<void> {
  const client = await connectChecked(connectionTo(databaseUrl), schema).catch(
    (cause: NodeJS.ErrnoException) => {
      throw new Error(`cannot open the database at DATABASE_URL: ${cause.message || cause.code}`, { cause });
    },
  );
  const { applied } = await inspectSchema(client, schema).finally(() => client.end());
  if (applied === 0)
    throw new Error(
      `Toolgate has no tables in the schema \`${schema}\`; check DATABASE_URL and TOOLGATE_SCHEMA`,
    );
}

export async function rotateDeployment(database: Database, onProgress?: OnProgress): Promise<Rotation> {
  await refuseEmpty(database);
  const log = maskedLog(createLog('warn'), () => redactorFor({ settings: database }, undefined));
  const store = await openStore({ ...database, log });
  return rotateSecret(store, onProgress).finally(() => store.close());
}

/** Gives the data folder of a `dev` that is stopped a new secret and a new admin token. */
export async function rotateDataFolder(dataDir: string, onProgress?: OnProgress): Promise<Rotation> {
  if (!existsSync(credentialsFile(dataDir)))
    throw new Error(`${dataDir} is not a data folder of \`toolgate dev\`: it has no credentials.json`);
  const postgres = await startPostgres({ dataDir });
  try {
    const found = credentialsIn(dataDir);
    // Both secrets are on disk before the database changes, so the folder opens wherever this is cut short.
    const both = found.previous_secret ? found : { ...newCredentials(), previous_secret: found.secret };
    keepCredentials(dataDir, both);
    const { previous_secret: previousSecret, ...credentials } = both;
    const database = { databaseUrl: postgres.url, secret: credentials.secret, previousSecret };
    const rotation = await rotateDeployment(database, onProgress);
    keepCredentials(dataDir, credentials);
    return rotation;
  } finally {
    await postgres.stop();
  }
}
