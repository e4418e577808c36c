import { fileURLToPath } from 'node:url';
import { createDatabase } from '../common/database.js';
import { withToolgate } from '../common/embedded.js';
import { loadTables, readData } from './data.js';
import { runTasks } from './tasks.js';
import { checkVerdicts } from './verdicts.js';

const [folder, ...extra] = process.argv.slice(2);
if (!folder || folder.startsWith('-') || extra.length > 0) {
  console.error('Usage: node examples/retail/run.js FOLDER\nFOLDER holds db.json and calls.jsonl.');
  process.exit(2);
}
const { shop, calls } = await readData(folder).catch((error) => {
  console.error(error.message);
  process.exit(1);
});

const config = fileURLToPath(new URL('toolgate.yaml', import.meta.url));
let database;

async function prepare({ databaseUrl }) {
  database = await createDatabase(databaseUrl, 'retail', new URL('schema.sql', import.meta.url));
  await loadTables(database.ownerUrl, shop);
  return { RETAIL_DATABASE_URL: database.toolsUrl };
}

await withToolgate({ config, prepare }, async ({ client }) => {
  const verdicts = await checkVerdicts(calls, config, { RETAIL_DATABASE_URL: database.toolsUrl });
  console.log(`Verdicts: ${verdicts.right} of ${calls.length} right`);
  console.log(`Denials that name the expected rule: ${verdicts.sameRule} of ${verdicts.labelled}`);

  const ran = await runTasks(calls, client, database.ownerUrl);
  console.log(
    `Workflows: ${ran.calls} calls in ${ran.tasks} tasks, ${ran.approved} of them after an approval`,
  );
  console.log(
    `Writes: ${ran.writes}, which changed the tables in ${ran.changed} tasks; ${ran.undone} undone`,
  );
  console.log(`Tables equal to what was loaded: after ${ran.restored} of ${ran.tasks} rollbacks`);

  const problems = [...verdicts.problems, ...ran.problems];
  if (problems.length > 0) throw new Error(problems.join('\n'));
});
