import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import pg from 'pg';
import { asServer, startChild, type Child, type RunningServer } from './child.js';
import { claimFolder } from './folder-claim.js';
import { choosePort, LOOPBACK } from './ports.js';
import { chooseAccount, commandFor, handOver, type Account } from './postgres-account.js';
import { postgresBinaries } from './postgres-binaries.js';
import { clearLeftovers } from './postgres-leftovers.js';

export interface PostgresOptions {
  dataDir: string;
  /** Default: any free port. */
  port?: number;
  /** False turns fsync off, so that a crash of the machine can ruin the data. Default: true. */
  durable?: boolean;
  onProgress?: (line: string) => void;
}

export interface RunningPostgres extends RunningServer {
  /** Connects as the superuser to the database `toolgate`. */
  url: string;
}

type Launch = (name: string, ...command: [string, ...string[]]) => Promise<Child>;

const DATABASE = 'toolgate';
const CLUSTER = 'postgres';
const PASSWORD_FILE = 'postgres.password';
const SETTINGS = [
  `listen_addresses=${LOOPBACK}`,
  'unix_socket_directories=',
  'max_connections=300',
  'timezone=UTC',
];

/** Builds the cluster beside its place and then moves it there, so that one in place is always whole. */
async function createCluster(dataDir: string, account: Account, initdb: (flags: string[]) => Promise<Child>) {
  const draft = join(dataDir, 'postgres.unfinished');
  fs.rmSync(draft, { recursive: true, force: true, maxRetries: 5 });
  fs.mkdirSync(draft, { mode: 0o700 });
  const password = randomBytes(24).toString('hex');
  for (const folder of [dataDir, draft]) {
    fs.writeFileSync(join(folder, PASSWORD_FILE), password, { mode: 0o600, flush: true });
  }
  handOver(draft, account);

  const child = await initdb([
    ...['--pgdata', join(draft, CLUSTER), '--pwfile', join(draft, PASSWORD_FILE)],
    ...['--username=postgres', '--auth=scram-sha-256', '--encoding=UTF8', '--no-instructions'],
    // Unicode-aware, whatever locales the machine has.
    ...['--locale=C', '--locale-provider=builtin', '--builtin-locale=C.UTF-8'],
  ]);
  const { succeeded, error } = await child.ended;
  if (!succeeded) throw error;
  fs.renameSync(join(draft, CLUSTER), join(dataDir, CLUSTER));
  fs.rmSync(draft, { recursive: true });
}

function readPassword(dataDir: string): string {
  const file = join(dataDir, PASSWORD_FILE);
  if (fs.existsSync(file)) return fs.readFileSync(file, 'utf8').trim();
  throw new Error(`${file}, the database's password, is missing; put it back, or use a new data folder.`);
}

async function ensureDatabase(serverUrl: string): Promise<void> {
  const client = new pg.Client({
    connectionString: `${serverUrl}/postgres`,
    ssl: false,
    connectionTimeoutMillis: 5000,
  });
  // A lost connection also fails the query in progress, which is where we hear of it.
  client.on('error', () => undefined);
  try {
    await client.connect();
    const { rowCount } = await client.query('select from pg_database where datname = $1', [DATABASE]);
    if (!rowCount) await client.query(`create database ${DATABASE}`);
  } finally {
    await client.end();
  }
}

/** Starts Postgres on loopback, creating its cluster in `dataDir` the first time. */
export async function startPostgres(options: PostgresOptions): Promise<RunningPostgres> {
  const { durable = true, onProgress } = options;
  const dataDir = resolve(options.dataDir);
  const cluster = join(dataDir, CLUSTER);
  // As root, Postgres runs as another user, who has to pass through. Each thing inside is private.
  fs.mkdirSync(dataDir, { recursive: true, mode: 0o711 });
  const claim = await claimFolder(dataDir, 'postgres', 'SIGQUIT');
  try {
    const { initdb, postgres } = postgresBinaries();
    const account = chooseAccount(postgres, dataDir);
    const launch: Launch = (name, ...command) =>
      startChild({
        name,
        command: commandFor(account, ...command),
        user: account.user,
        cwd: dataDir,
        env: { LC_ALL: 'C', TZ: 'UTC' },
        logFile: join(dataDir, 'postgres.log'),
        claim,
        stopSignal: 'SIGINT',
        orphanSignal: 'SIGQUIT',
      });

    if (!fs.existsSync(cluster)) {
      onProgress?.(`Creating a Postgres database in ${cluster}`);
      const sync = durable ? [] : ['--no-sync'];
      await createCluster(dataDir, account, (flags) => launch('Postgres set-up', initdb, ...flags, ...sync));
    }
    await clearLeftovers(cluster);
    handOver(cluster, account);
    // A copied folder often loses this mode, and Postgres insists on it.
    fs.chmodSync(cluster, 0o700);

    const port = await choosePort('Postgres', options.port);
    const serverUrl = `postgres://postgres:${readPassword(dataDir)}@${LOOPBACK}:${port}`;
    const settings = [...SETTINGS, `port=${port}`, `fsync=${durable}`].flatMap((setting) => ['-c', setting]);
    onProgress?.(`Starting Postgres on ${LOOPBACK}:${port}`);
    const child = await launch('Postgres', postgres, '-D', cluster, ...settings);
    await child.until(() => ensureDatabase(serverUrl));
    const server = asServer(child, port, () => clearLeftovers(cluster).finally(claim.release));
    return { ...server, url: `${serverUrl}/${DATABASE}` };
  } catch (error) {
    claim.release();
    throw error;
  }
}
