export { EVIDENCE_PROMPT } from '../guards/evidence.js';
export {
  isFinished,
  textForModel,
  type Approval,
  type Call,
  type CallError,
  type Status,
} from '../policy/call.js';
export type { Json, JsonObject } from '../policy/json.js';
export { Approver } from './approver.js';
export { ToolgateError } from './error.js';
export type { WaitOptions } from './holder.js';
export { Admin, Issuer } from './issuer.js';
export { Operator, type RollbackTarget, type SwitchTarget } from './operator.js';
export { OpenSession, Session, type CallOptions, type ToolListing } from './session.js';
export { connect, Toolgate } from './toolgate.js';
