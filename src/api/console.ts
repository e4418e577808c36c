import type { Call } from '../policy/call/call.js';
import type { JsonObject } from '../policy/values/json.js';

/** What the console's own routes answer. Both the gateway and the page are compiled against these. */

export interface Me {
  name: string;
  approver: boolean;
  operator: boolean;
  /** Set for an operator of only these roles. */
  roles?: string[];
  /** Set when the identity provider's tokens open sessions. */
  identity?: true;
  csrf_token: string;
  /** Followed by `/<workflow id>`, a page of the Temporal UI. */
  workflows_url?: string;
}

export interface Standing {
  me?: Me;
  oidc_url?: string;
}

/** A call, with what one person needs in order to decide it. */
export interface Review {
  call: Call;
  description?: string;
  /** Absent when the call cannot be edited. */
  input_schema?: JsonObject;
  /** What this person may do with it, and why that is not everything. */
  may: {
    approve: boolean;
    reject: boolean;
    why?: string;
    /** The principal's id, when this person's vote is the principal's own. */
    as?: string;
  };
}

export interface Inbox {
  reviews: Review[];
  /** Set when the page is full: the id to go on from. */
  next?: string;
}

/** The page has the words for each, so that no text from a URL is ever shown. */
export type SignInProblem = 'provider' | 'expired' | 'refused' | 'no_name' | 'no_rights';
