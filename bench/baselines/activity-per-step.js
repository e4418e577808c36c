import { startWorkflowBaseline } from './temporal.js';

export const start = (options) => startWorkflowBaseline('activityPerStep', options);
