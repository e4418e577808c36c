import type { Masked, Redactor } from '../masking/redactor.js';
import type { Binding } from '../policy/call/binding.js';
import type { CallError, Origin } from '../policy/call/call.js';
import type { Label } from '../policy/context/scope.js';
import type { Judgement } from '../policy/decide/judge.js';
import type { Policy, Tool } from '../policy/policy.js';
import type { JsonObject } from '../policy/values/json.js';
import type { Screening } from '../screening/result.js';
import type { Planted } from '../store/sessions/provenance.js';

export interface Failure {
  error: CallError;
  /** For operators, who find it by the call's id. */
  fault: Masked<string>;
  labels: Label[];
}

export interface CallJudgement extends Judgement {
  policy: Policy;
  tool?: Tool;
  /** Masks the secrets that a fact may hold, before it is stored. */
  redact: Redactor;
  /** What it would be bound to, if it is permitted. */
  binding?: Binding;
  preview?: Screening;
  /** Set when the call might need approval. */
  provenance?: Origin[];
  /** Set when an untrusted session's client is to make a write. */
  planted?: Planted;
}

export interface PreviewFailure extends Failure {
  policy: Policy;
  tool: Tool;
  args: JsonObject;
  outage?: Judgement['outage'];
}
