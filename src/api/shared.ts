// The pure values and functions that the SDK shares with the server. The SDK reaches them through here alone.
export { EVIDENCE_PROMPT } from '../guards/evidence.js';
export {
  isFinished,
  textForModel,
  type Approval,
  type Call,
  type CallError,
  type Status,
} from '../policy/call/call.js';
export type { ToolDefinition } from '../policy/define.js';
export { whyNotJson } from '../policy/values/plain-json.js';
export { hashOf, isObject, type Json, type JsonObject } from '../policy/values/json.js';
export { parseDuration } from '../policy/values/quantities.js';
export { callError } from '../policy/call/refusals.js';
export { MAX_ARGUMENT_DEPTH } from '../policy/values/size-limits.js';
export { excerpt } from '../policy/values/suggest.js';
