import { proxyActivities } from '@temporalio/workflow';

const { work } = proxyActivities({ startToCloseTimeout: '1 minute' });

export async function bareWorkflow() {
  await work('execute');
}

export async function activityPerStep() {
  for (const kind of ['validate', 'authorize', 'preview', 'execute', 'record']) await work(kind);
}
