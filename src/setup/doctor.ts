import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import type { Connection } from '@temporalio/client';
import { readText } from '../config/files.js';
import { DEV_NOT_STARTED, loadPolicy } from '../config/load.js';
import { settingsFromEnv, type Env, type Settings } from '../config/settings.js';
import { postgresBinaries } from '../dev/postgres-binaries.js';
import { findTemporal } from '../dev/temporal-binary.js';
import { own } from '../policy/values/json.js';
import type { Policy } from '../policy/policy.js';
import { connectChecked, connectionTo, DEFAULT_SCHEMA } from '../store/connection.js';
import { Keyring } from '../store/keyring.js';
import { SELECT_RECORD, type SecretRecord } from '../store/secret/record.js';
import { inspectSchema } from '../store/migrate.js';
import { isStoreOutage } from '../store/outage.js';
import { checkDatabases } from '../tools/sql/check.js';
import { connectTemporal, DEFAULT_TASK_QUEUE } from '../temporal/connect.js';
import { plainConnector } from '../temporal/plain-connection.js';
import { SEARCH_ATTRIBUTES } from '../workflows/search-attributes.js';

export interface Finding {
  check: string;
  status: 'ok' | 'warning' | 'problem';
  /** For a warning or a problem, it also says how to mend it. */
  message: string;
}

type Answer = string | { warning: string };
type Check = (name: string, probe: () => Answer | Promise<Answer>) => Promise<boolean>;

const WORKFLOW_QUEUE = 1;

/** Looks at what `dev` needs or, when DATABASE_URL or TOOLGATE_SECRET is set, what `serve` and `worker` need. It changes nothing. */
export async function diagnose(config: string, env: Env): Promise<Finding[]> {
  const findings: Finding[] = [];
  const check: Check = async (name, probe) => {
    try {
      const answer = await probe();
      findings.push(
        typeof answer === 'string'
          ? { check: name, status: 'ok', message: answer }
          : { check: name, status: 'warning', message: answer.warning },
      );
      return true;
    } catch (error) {
      findings.push({ check: name, status: 'problem', message: (error as Error).message });
      return false;
    }
  };
  const deployed = Boolean(env.DATABASE_URL || env.TOOLGATE_SECRET);

  await check('node', async () => {
    const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
    if (major < 20 || (major === 20 && minor < 19))
      throw new Error(`Node ${process.versions.node} is too old; install 20.19 or later`);
    await import('@temporalio/worker').catch((cause: Error) => {
      throw new Error(`Temporal's worker does not load (${cause.message}); it needs glibc, so not Alpine`);
    });
    return process.versions.node;
  });
  const policy = await checkManifest(check, config, deployed ? env : { ...DEV_NOT_STARTED, ...env });
  if (deployed) await checkDeployment(check, config, env, policy);
  else await checkEmbedded(check, env);
  return findings;
}

async function checkManifest(check: Check, config: string, env: Env): Promise<Policy | undefined> {
  const found: { policy?: Policy } = {};
  await check('manifest', async () => {
    const { tools, warnings } = (found.policy = await loadPolicy(config, { env }));
    return warnings.length > 0 ? { warning: warnings.join('\n') } : `${config} declares ${tools.size} tools`;
  });
  const { policy } = found;
  if (!policy) return undefined;
  await check('sandbox', async () => {
    await (await import('../worker/check-policy.js')).checkPolicy(policy);
    return 'every tool that asks for one can have it';
  });
  for (const [name, { file, env: variable = '' }] of Object.entries(policy.manifest.secrets)) {
    await check(`secret ${name}`, async () => {
      if (file ? (await readText(resolve(policy.baseDir, file))).trim() : own(env, variable)) return 'is set';
      throw new Error(`it is empty; set ${file ?? variable} where workers run`);
    });
  }
  const { identity } = policy;
  if (identity)
    await check('identity provider', async () =>
      (await import('./check-identity.js')).checkIdentity(identity, env),
    );
  for (const { name, probe } of checkDatabases(policy)) await check(name, probe);
  return policy;
}

async function checkEmbedded(check: Check, env: Env): Promise<void> {
  await check('embedded postgres', async () =>
    (await promisify(execFile)(postgresBinaries().postgres, ['--version'])).stdout.trim(),
  );
  await check('embedded temporal', async () => {
    return (
      (await findTemporal(env)) ?? {
        warning:
          '`toolgate dev` will download the Temporal CLI; to use your own, put it on PATH or in TOOLGATE_TEMPORAL_BIN',
      }
    );
  });
}

async function checkDeployment(
  check: Check,
  config: string,
  env: Env,
  policy: Policy | undefined,
): Promise<void> {
  const usable = await check('settings', () => {
    const { secret, previousSecret, adminToken, previousAdminToken } = settingsFromEnv(config, env);
    new Keyring(secret, previousSecret);
    if (previousAdminToken)
      return {
        warning: 'the old admin token still works; unset TOOLGATE_ADMIN_TOKEN_PREVIOUS once nothing uses it',
      };
    return adminToken
      ? 'are complete'
      : { warning: 'set TOOLGATE_ADMIN_TOKEN on a gateway, or no key can be made there' };
  });
  if (!usable) return;
  const settings = settingsFromEnv(config, env);
  await check('postgres', () => inspectDatabase(settings));

  const { temporal = {} } = settings;
  const reached: Partial<Awaited<ReturnType<typeof connectTemporal<Connection>>>> = {};
  const known = await check('temporal', async () => {
    const { client } = Object.assign(reached, await connectTemporal(temporal, plainConnector));
    const { namespace } = client.options;
    await client.workflowService.describeNamespace({ namespace }).catch((cause: Error) => {
      throw new Error(
        `the namespace \`${namespace}\` cannot be used (${cause.message}); create it, or check TEMPORAL_NAMESPACE and TEMPORAL_API_KEY`,
      );
    });
    return `the namespace \`${namespace}\` answers`;
  });
  const { client, connection } = reached;
  if (known && client) {
    const names = Object.values(SEARCH_ATTRIBUTES);
    await check('search attributes', async () => {
      await client.workflow.count(names.map((name) => `${name} = '-'`).join(' and ')).catch(() => {
        throw new Error(
          `add ${names.join(', ')} to the namespace as Keyword; where the server allows it, the first start does so`,
        );
      });
      return 'are there';
    });
    const named = [...(policy?.tools.values() ?? [])].flatMap(({ taskQueue }) => taskQueue ?? []);
    for (const name of new Set([temporal.taskQueue ?? DEFAULT_TASK_QUEUE, ...named])) {
      await check(`queue ${name}`, async () => {
        const { namespace } = client.options;
        const { pollers } = await client.workflowService.describeTaskQueue({
          namespace,
          taskQueue: { name },
          taskQueueType: WORKFLOW_QUEUE,
        });
        const start = `toolgate worker${named.includes(name) ? ` --task-queue ${name}` : ''}`;
        return pollers.length > 0
          ? `workers seen lately: ${pollers.length}`
          : { warning: `no worker serves it, so its calls will wait; start \`${start}\`` };
      });
    }
  }
  await connection?.close();
}

async function inspectDatabase({
  databaseUrl,
  schema = DEFAULT_SCHEMA,
  secret,
  previousSecret,
}: Settings): Promise<Answer> {
  const client = await connectChecked(connectionTo(databaseUrl), schema).catch(
    (cause: NodeJS.ErrnoException) => {
      if (!cause.code && !isStoreOutage(cause)) throw cause;
      throw new Error(`it cannot be reached (${cause.message || cause.code}); check DATABASE_URL`);
    },
  );
  try {
    const { exists, applied, pending, warning } = await inspectSchema(client, schema);
    if (applied === 0)
      return `answers; the first start will create ${exists ? 'its tables in ' : ''}the schema \`${schema}\``;

    const keyring = new Keyring(secret, previousSecret);
    const [record] = (await client.query<SecretRecord>(SELECT_RECORD)).rows;
    if (
      record &&
      ![keyring.configured, keyring.previous].some((keys) => keys?.sign('check') === record.check)
    )
      throw new Error('it uses another TOOLGATE_SECRET; set that one, or put it in TOOLGATE_SECRET_PREVIOUS');
    if (record) keyring.follow(record);
    if (keyring.current !== keyring.configured || keyring.retired.some(({ lastIds }) => !lastIds))
      return {
        warning: 'it still accepts the old secret; once every process has both, run `toolgate rotate`',
      };
    if (warning) return { warning };
    return pending > 0
      ? `answers; the next start will apply ${pending} migrations`
      : 'answers, and its schema is up to date';
  } finally {
    await client.end();
  }
}
