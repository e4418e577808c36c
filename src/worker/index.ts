export { nativeConnector } from './native.js';
export { vetPolicy } from './vet.js';
export { startWorker } from './worker.js';
