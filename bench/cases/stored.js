import pg from 'pg';
import { deploy } from '../rig/deployment.js';
import { seedCalls } from '../seed.js';
import { contrast, grouped } from './contrast.js';
import { pages } from './pages.js';

const [SMALL, LARGE] = [100_000, 1_000_000];
const NOT_PERMITTED = '42501';

/** A deployment of its own, with `wanted` calls seeded into its schema. */
async function ledgerOf(rig, name, wanted) {
  const count = 10 * rig.scaled(wanted / 10);
  const toolgate = await deploy(rig, name);
  rig.say(`stored: seeding ${grouped(count)} calls`);
  const connectionString = (await rig.servers()).databaseUrl;
  const db = new pg.Client({ connectionString, options: `-c search_path=${toolgate.schema}` });
  await db.connect();
  const close = rig.defer(() => db.end());
  await seedCalls(db, count);
  // Otherwise Postgres would still be writing the seed out during the rounds.
  await db.query('checkpoint').catch((error) => {
    if (error.code !== NOT_PERMITTED) throw error;
  });
  await close();
  return { toolgate, count };
}

export const stored = {
  name: 'stored',
  long: true,
  cases: ['read', 'write', 'pages'],
  async run(rig, cases) {
    const rows = [];
    const large = await ledgerOf(rig, 'large', LARGE);
    if (cases.includes('pages')) {
      const small = await ledgerOf(rig, 'small', SMALL);
      rows.push(...(await pages(rig, { small, large })));
      await small.toolgate.stop();
    }
    if (cases.some((name) => name !== 'pages')) {
      // A new process too, so that neither is the warmer.
      const empty = await deploy(rig, 'empty');
      const sides = {
        none: { toolgate: empty, note: 'none stored' },
        loaded: { toolgate: large.toolgate, note: `${grouped(large.count)} stored` },
      };
      rows.push(...(await contrast(rig, 'stored', cases, sides)));
      await empty.stop();
    }
    await large.toolgate.stop();
    return rows;
  },
};
