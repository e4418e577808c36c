import type { ProxiedVerdict } from '../../operations/proxy/replies.js';
import type { UserMessage } from '../../operations/proxy/screen-messages.js';
import type { Offer } from '../../operations/proxy/offered-tools.js';
import type { GivenItems } from '../../operations/proxy/given-items.js';
import type { ToolgateError } from '../../api/error.js';
import type { JsonObject } from '../../policy/values/json.js';
import type { ProviderKind } from '../../policy/manifest/models.js';
import type { Proposal } from '../../store/calls/proxied.js';
import type { ToolResult } from './results.js';
import type { Permit } from './tool-lists.js';

/** A request, seen in the terms that all providers share. Its methods change the body in place. */
export interface Conversation {
  offers: Offer[];
  userMessages: UserMessage[];
  results: ToolResult[];
  /** What the provider wrote in the place of earlier turns. */
  compactions?: string[];
  /** After `keepTools`: whether the model has had tools from the conversation's start. */
  opensWithTools(): boolean;
  /** Takes out what the session may not use. Gives the hosted tools whose output the model will read unannounced. */
  keepTools(permit: Permit): string[];
  /** Adds a paragraph to the system prompt. */
  instruct(text: string): void;
  /** The reply will spell out its text token by token, beside the text itself. */
  wantsLogprobs: boolean;
}

/** What becomes of the text of a reply. */
export interface TextFilter {
  /** For one run of text, such as a block. */
  open(): { push(delta: string): string; flush(): string };
  /** The text is being replaced, so what describes the old text must go too. */
  replaces: boolean;
}

/** Carries one reply to the client, holding back its tool calls and its end. A whole reply is a single event. */
export interface Relay {
  /** Gives the events that can be sent on now. */
  push(event: JsonObject): JsonObject[];
  /** The provider has stopped. Throws unless the reply is complete; `saidDone` is OpenAI's `[DONE]`. */
  end(saidDone: boolean): { events: JsonObject[]; calls: Proposal[] };
  /** Gives the rest of the reply, with only the calls that were released. */
  finish(verdict: ProxiedVerdict): JsonObject[];
  /** The tokens that the provider has reported so far. */
  usage: Usage;
  /** The tools that the provider has run for this reply so far. */
  hosted: Set<string>;
  /** The compactions in this reply so far. */
  compactions?: string[];
  /** After `finish`: what to keep of the items that a later request may name by id. */
  given?(): GivenItems;
}

/** Keeps a stream alive with events, since some clients' idle timers ignore comments. */
export interface Heartbeat {
  /** Is shown each event that goes out, and may number it. */
  sending(event: JsonObject): void;
  /** An event that changes nothing, if there can be one now. */
  beat(): JsonObject | undefined;
}

export interface Usage {
  input?: number;
  output?: number;
}

export interface RelayOptions {
  stream: boolean;
  filter: TextFilter;
  /** The client did not ask for the usage that the stream will report. */
  hideUsage?: boolean;
}

/** One of the providers' APIs. */
export interface Dialect {
  kind: ProviderKind;
  /** Below the provider's `base_url`. */
  path: string;
  /** Throws for anything that could take a call or a result past the gate. */
  read(body: JsonObject, given?: GivenItems): Conversation;
  /** The ids of the stored items that a request names. */
  references?(body: JsonObject): string[];
  heartbeat?(): Heartbeat;
  /** Makes a stream report its usage. True when it would not have otherwise. */
  askForUsage?(body: JsonObject): boolean;
  relay(options: RelayOptions): Relay;
  /** A reply with nothing in it, as events, to carry a refusal. */
  emptyReply(model: string, stream: boolean): JsonObject[];
  /** The event to pass on, if this one says that the provider has failed. */
  failureIn(event: JsonObject): JsonObject | undefined;
  errorEvent(error: ToolgateError): JsonObject;
  /** Whether each event is named for its `type`. If not, `[DONE]` ends the stream. */
  namesEvents: boolean;
}
