import type pg from 'pg';
import { appendAudit, type AuditEntry } from './audit/log.js';
import { run, type Db } from './db.js';
import type { Keyring } from './keyring.js';

export interface Tx extends Db {
  /** Written at the end of this transaction: the change and its record commit together or not at all. */
  audit<Event extends AuditEntry['event']>(entry: AuditEntry<Event>): void;
  /** Announced once this transaction has committed. */
  announce(topic: string, detail?: unknown): void;
}

export interface Committed<T> {
  result: T;
  entries: AuditEntry[];
  news: [topic: string, detail: unknown][];
}

/**
 * Runs `work` in one transaction on a pipelined connection. A trip to the server costs more than a statement,
 * so statements whose rows nobody waits for travel with the next one that is waited for.
 */
export async function runTransaction<T>(
  client: pg.PoolClient,
  keyring: Keyring,
  work: (tx: Tx) => Promise<T>,
): Promise<Committed<T>> {
  const { stream } = client.connection;
  const unanswered: Promise<unknown>[] = [];
  const entries: AuditEntry[] = [];
  const news: Committed<T>['news'] = [];

  const dispatch = <Row>(text: string, values?: unknown[], check?: (rows: Row[]) => void): Promise<Row[]> => {
    // One write for all that is sent before the next wait.
    stream.cork();
    process.nextTick(() => stream.uncork());
    const answer = run<Row>(client, text, values).then((rows) => (check?.(rows), rows));
    answer.catch(() => undefined);
    unanswered.push(answer);
    return answer;
  };
  // In order, so that the error which comes out is the first, and not one that follows from it.
  const settle = async (): Promise<void> => {
    for (const answer of unanswered.splice(0)) await answer;
  };
  const tx: Tx = {
    query: <Row>(text: string, values?: unknown[]) => {
      const answer = dispatch<Row>(text, values);
      return settle().then(() => answer);
    },
    send: (text, values, check) => Promise.resolve(void dispatch(text, values, check)),
    audit: (entry) => void entries.push(entry),
    announce: (topic, detail) => void news.push([topic, detail]),
  };

  try {
    await tx.send('begin');
    const result = await work(tx);
    // Every `check` must have passed before the commit leaves; taking an audit lane waits for them too.
    await (entries.length > 0 ? appendAudit(tx, keyring, entries) : settle());
    await tx.query('commit');
    client.release();
    return { result, entries, news };
  } catch (error) {
    const first = await settle().then(
      () => error,
      (earlier: unknown) => earlier,
    );
    client.release(
      await client.query('rollback').then(
        () => false,
        () => true,
      ),
    );
    throw first;
  }
}
