export { notify } from './notify.js';
export { rollback } from './rollback.js';
export { toolCall } from './tool-call.js';
