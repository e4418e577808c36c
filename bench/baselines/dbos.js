import { DBOS } from '@dbos-inc/dbos-sdk';

export async function start({ databaseUrl, name, work }) {
  const step = (kind) => DBOS.runStep(async () => void (await work(kind)), { name: kind });
  const call = DBOS.registerWorkflow(
    async () => {
      await step('authorize');
      await step('execute');
    },
    { name: 'toolCall' },
  );
  DBOS.setConfig({
    name: 'baseline',
    systemDatabaseUrl: databaseUrl,
    systemDatabaseSchemaName: name,
    runAdminServer: false,
    enableOTLP: false,
    logLevel: 'error',
  });
  await DBOS.launch();
  return { call: () => call(), stop: () => DBOS.shutdown({ deregister: true }) };
}
