import { startWorkflowBaseline } from './temporal.js';

export const start = (options) =>
  startWorkflowBaseline('bareWorkflow', { ...options, requestEagerStart: true });
