import type { Db } from './db.js';
import type { Store } from './store.js';

/** Keeps each version that has judged a call, so that the call can be explained and undone after the manifest changes. */
export function saveManifest(store: Store, version: string, source: string): Promise<void> {
  return store.transact(async (tx) => {
    const added = await tx.query(
      'insert into manifests (version, source) values ($1, $2) on conflict do nothing returning version',
      [version, source],
    );
    if (added.length > 0) tx.audit({ event: 'manifest_loaded', data: { version } });
  });
}

export async function manifestSource(db: Db, version: string): Promise<string | undefined> {
  return (await db.query<{ source: string }>('select source from manifests where version = $1', [version]))[0]
    ?.source;
}
