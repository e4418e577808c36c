// Runs Temporal's production server over Postgres as a plain process on loopback, with the set-up scripts
// and settings of docker-compose.yml. It is for the benchmark and the fault harness, and needs a built dist/.
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import pg from 'pg';
import { asServer, startChild } from '../dist/dev/child.js';
import { claimFolder } from '../dist/dev/folder-claim.js';
import { choosePort, LOOPBACK, reachPort } from '../dist/dev/ports.js';
import { startPostgres } from '../dist/dev/postgres.js';
import { ensureTemporal } from '../dist/dev/temporal-binary.js';
import { searchWorkflows } from '../dist/dev/temporal.js';

const BUILD =
  'GOBIN=DIR go install go.temporal.io/server/cmd/server@v1.32.0 go.temporal.io/server/cmd/tools/sql@v1.32.0';
const USAGE = `Usage: node scripts/production-temporal.js [DIR] [--data-dir .toolgate/production] [--port N]

Starts an embedded Postgres and Temporal's production server, and prints how to reach them.
DIR, or TEMPORAL_SERVER_DIR, holds the binaries \`server\` and \`sql\`. Build them with:
  ${BUILD}`;

const INTERNAL_PORTS = [
  'FRONTEND_HTTP_PORT',
  'FRONTEND_MEMBERSHIP_PORT',
  ...['HISTORY', 'MATCHING', 'WORKER'].flatMap((name) => [`${name}_GRPC_PORT`, `${name}_MEMBERSHIP_PORT`]),
];

const deployed = (name) => fileURLToPath(new URL(`../deploy/temporal/${name}`, import.meta.url));
const runScript = (name, env) =>
  promisify(execFile)('sh', [deployed(name)], { env: { PATH: process.env.PATH, ...env } });

function findBinaries(binDir) {
  if (!binDir)
    throw new Error(`Name the folder of Temporal's binaries in TEMPORAL_SERVER_DIR. Build: ${BUILD}`);
  const binaries = { server: resolve(binDir, 'server'), sql: resolve(binDir, 'sql') };
  const missing = Object.values(binaries).find((path) => !fs.existsSync(path));
  if (missing) throw new Error(`${missing} does not exist. Build it: ${BUILD}`);
  return binaries;
}

/** Creates Temporal's two databases if they are missing, and tells how to connect to their server. */
async function ensureDatabases(databaseUrl) {
  const client = new pg.Client(databaseUrl);
  await client.connect();
  try {
    for (const name of ['temporal', 'temporal_visibility']) {
      const { rowCount } = await client.query('select from pg_database where datname = $1', [name]);
      if (!rowCount) await client.query(`create database ${name}`);
    }
  } finally {
    await client.end();
  }
  return { host: client.host, port: String(client.port), user: client.user, password: client.password ?? '' };
}

/** The server finds its own parts through addresses kept in Postgres, so a restart reuses their ports. */
async function choosePorts(file, frontendPort) {
  const earlier = fs.existsSync(file) ? JSON.parse(fs.readFileSync(file, 'utf8')) : {};
  const ports = {
    FRONTEND_GRPC_PORT: await choosePort('Temporal', frontendPort || earlier.FRONTEND_GRPC_PORT),
  };
  for (const name of INTERNAL_PORTS) {
    let port = await choosePort(name, earlier[name]).catch(() => choosePort(name));
    while (Object.values(ports).includes(port)) port = await choosePort(name);
    ports[name] = port;
  }
  fs.writeFileSync(file, JSON.stringify(ports));
  return ports;
}

/**
 * Sets up both schemas, namespace `default` and the search attributes, and runs the server. After a kill,
 * call it again with the same `dataDir`: it comes back on the same port.
 *
 * @param {object} options
 * @param {string} [options.binDir] Holds `server` and `sql`. Default: `TEMPORAL_SERVER_DIR`.
 * @param {string} options.databaseUrl Any database of the Postgres to use, as a role that may create more.
 * @param {string} options.dataDir For the log and the choice of ports.
 * @param {number} [options.port] Default: that of the last run, or any free one.
 * @param {number} [options.shards] History shards, fixed at the first start. Default: 4, as in Temporal.
 * @returns {Promise<{address: string, port: number, pid: number, exited: Promise<Error>, stop(): Promise<void>}>}
 */
export async function startProductionTemporal(options) {
  const { binDir = process.env.TEMPORAL_SERVER_DIR, databaseUrl, shards = 4 } = options;
  const binaries = findBinaries(binDir);
  const dataDir = resolve(options.dataDir);
  fs.mkdirSync(dataDir, { recursive: true, mode: 0o711 });
  const claim = await claimFolder(dataDir, 'production-temporal', 'SIGKILL');
  let child;
  try {
    const ports = await choosePorts(join(dataDir, 'production-temporal.ports.json'), options.port);
    const port = ports.FRONTEND_GRPC_PORT;
    const address = `${LOOPBACK}:${port}`;
    const database = await ensureDatabases(databaseUrl);
    await runScript('setup-schema.sh', {
      TEMPORAL_SQL_TOOL: binaries.sql,
      SQL_HOST: database.host,
      SQL_PORT: database.port,
      SQL_USER: database.user,
      SQL_PASSWORD: database.password,
    });

    child = await startChild({
      name: 'Temporal',
      command: [binaries.server, '--allow-no-auth', 'start'],
      cwd: dataDir,
      env: {
        ...ports,
        DB: 'postgres12',
        POSTGRES_SEEDS: database.host,
        DB_PORT: database.port,
        POSTGRES_USER: database.user,
        // The server pastes it between the quotes of a YAML string.
        POSTGRES_PWD: JSON.stringify(database.password).slice(1, -1),
        NUM_HISTORY_SHARDS: shards,
        BIND_ON_IP: LOOPBACK,
        DYNAMIC_CONFIG_FILE_PATH: deployed('dynamic-config.yaml'),
        LOG_LEVEL: 'warn',
        TEMPORAL_VERSION_CHECK_DISABLED: '1',
      },
      logFile: join(dataDir, 'production-temporal.log'),
      claim,
      stopSignal: 'SIGTERM',
      orphanSignal: 'SIGKILL',
    });
    await child.until(() => reachPort(port));
    await searchWorkflows(address).catch(async () =>
      runScript('setup-namespace.sh', {
        TEMPORAL_CLI: await ensureTemporal(),
        TEMPORAL_ADDRESS: address,
        TEMPORAL_NAMESPACE: 'default',
        HOME: dataDir,
      }),
    );
    return { ...asServer(child, port, claim.release), address };
  } catch (error) {
    await child?.stop();
    claim.release();
    throw error;
  }
}

async function main() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      'data-dir': { type: 'string', default: '.toolgate/production' },
      port: { type: 'string', default: '0' },
      help: { type: 'boolean' },
    },
  });
  if (values.help) return console.log(USAGE);
  const [binDir = process.env.TEMPORAL_SERVER_DIR] = positionals;
  findBinaries(binDir);

  const dataDir = values['data-dir'];
  const postgres = await startPostgres({ dataDir });
  let temporal;
  try {
    const port = Number(values.port);
    temporal = await startProductionTemporal({ binDir, databaseUrl: postgres.url, dataDir, port });
    const interrupted = new Promise((done) => {
      for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => done());
    });
    console.log(`DATABASE_URL=${postgres.url}\nTEMPORAL_ADDRESS=${temporal.address}`);
    const failure = await Promise.race([interrupted, postgres.exited, temporal.exited]);
    if (failure) throw failure;
  } finally {
    await temporal?.stop();
    await postgres.stop();
  }
}

if (process.argv[1] && resolve(process.argv[1]) === fileURLToPath(import.meta.url)) {
  await main().catch((error) => {
    console.error(error.message);
    process.exitCode = 1;
  });
}
