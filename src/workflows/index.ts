export { notify } from './notify.js';
export { planRollback, rollback } from './rollback.js';
export { toolCall } from './tool-call.js';
