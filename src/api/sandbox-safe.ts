// What `toolgate/temporal` shares with the server. Unlike shared.ts, these load nothing that a workflow may not.
export { finishedSignal } from '../policy/call/finished-signal.js';
export { whyNotJson } from '../policy/values/plain-json.js';
export { MAX_ARGUMENT_DEPTH } from '../policy/values/size-limits.js';
