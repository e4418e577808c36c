import type { Expression } from '../cel/expression.js';
import { isTypeName } from '../cel/tree.js';
import { own } from '../values/json.js';
import type { Fields } from './fields.js';
import type { Template } from './template.js';

/** What `failed_when` and `result` can read of an answer. */
export const RESPONSE_NAMES = ['status', 'headers', 'body'];

/** Types are among them, so that `type(body) == map` holds in a tool that has an argument called `map`. */
export const isResponseName = (name: string): boolean => RESPONSE_NAMES.includes(name) || isTypeName(name);

/** A user name or a client id need not be kept secret, so it may be written in place. */
export type Credential = { secret: string } | { text: string };

export function credentialOf(credential: Credential, secrets: Record<string, string>): string {
  if ('text' in credential) return credential.text;
  // A variable that was filled from a file often ends in a line break.
  const value = own(secrets, credential.secret)?.trim();
  if (!value) throw new Error(`the secret ${credential.secret} has no value`);
  return value;
}

export type Auth =
  | { kind: 'bearer'; secret: string }
  | { kind: 'basic'; user: Credential; password: Credential }
  | { kind: 'header' | 'query'; name: string; secret: string }
  | {
      kind: 'oauth2';
      tokenUrl: string;
      clientId: Credential;
      clientSecret: string;
      /** The token request's other fields, `scope` among them. */
      params: Record<string, string>;
    };

/** An entry of `apis`. */
export interface Api {
  name: string;
  baseUrl: string;
  auth?: Auth;
  headers: [string, Template][];
  failedWhen?: Expression;
  idempotencyHeader?: string | false;
  /** The secrets that `auth` and `headers` read. */
  secrets: string[];
}

export interface HttpAction {
  kind: 'http';
  /** Its `base_url`, headers and other settings are already joined into those below. */
  api?: Api;
  method: string;
  url: Template;
  query?: Fields;
  /** By lower-case name. */
  headers: [string, Template][];
  /** Undefined stands for the arguments. */
  body?: Fields | 'none';
  idempotencyHeader: string | false;
  failedWhen?: Expression;
  result?: Fields;
  hosts?: string[];
  /** The `hosts` that other entries put on the same argument. A redirect must fit each list. */
  otherHosts?: string[][];
  writes: boolean;
}

export const FORM_TYPE = 'application/x-www-form-urlencoded';
