import { z } from 'zod';
import { LABELS } from '../policy/context/labels.js';
import { anyJson, callSchema } from '../policy/call/call.js';
import { byId, name, names, nothing, oneOf, span, type Operation } from './operation.js';

const KINDS = ['issuer', 'approver', 'operator'] as const;
const words = z.string().max(1024 * 1024);
const issued = z.object({ id: z.string(), token: z.string(), expires_at: z.string().optional() });
const key = z.object({
  id: z.string(),
  name: z.string(),
  kind: z.enum(KINDS),
  groups: z.array(z.string()),
  roles: z.array(z.string()).optional(),
  replaces: z.string().optional(),
  created_at: z.string(),
  expires_at: z.string().optional(),
  revoked_at: z.string().optional(),
});

export const accessOperations = {
  whoami: {
    method: 'GET',
    path: '/v1/whoami',
    summary: 'Say whose token this is',
    who: ['issuer', 'approver', 'operator', 'session'],
    input: nothing,
    output: z.object({
      kind: z.string(),
      id: z.string(),
      name: z.string(),
      groups: z.array(z.string()),
      /** Set when the token is limited to these roles. */
      roles: z.array(z.string()).optional(),
    }),
  },
  createKey: {
    method: 'POST',
    path: '/v1/keys',
    summary: 'Make a key for an issuer, an approver or an operator',
    who: ['admin'],
    input: z.strictObject({
      name,
      kind: oneOf(KINDS),
      groups: names.default([]),
      /** An issuer or an operator reaches only sessions of these. Default: those of `replaces`, or every role. */
      roles: names.min(1).optional(),
      /** The id of an issuer's key, whose sessions this one takes over. */
      replaces: name.optional(),
      ttl: span.optional(),
    }),
    output: issued,
  },
  listKeys: {
    method: 'GET',
    path: '/v1/keys',
    summary: 'List keys',
    who: ['admin'],
    input: nothing,
    output: z.object({ keys: z.array(key) }),
  },
  revokeKey: {
    method: 'POST',
    path: '/v1/keys/:id/revoke',
    summary: 'Revoke a key',
    who: ['admin'],
    /** `end_sessions` also ends the sessions that it opened, and those that it took over from retired keys. */
    input: byId.extend({ end_sessions: z.boolean().optional() }),
    output: key.extend({ ended_sessions: z.int().optional() }),
  },
  createSession: {
    method: 'POST',
    path: '/v1/sessions',
    summary: 'Open a session for an agent that acts for a principal',
    who: ['issuer'],
    input: z.strictObject({
      principal: z.object({ id: name }).catchall(anyJson),
      role: name,
      agent: name.optional(),
      tools: names.optional(),
      scopes: names.default([]),
      ttl: span.prefault('12h'),
      autonomous: z.boolean().default(false),
      prompt: words.optional(),
    }),
    output: issued,
  },
  delegate: {
    method: 'POST',
    path: '/v1/sessions/:id/delegate',
    summary: 'Open a child session that is never wider than this one',
    who: ['session'],
    input: byId.extend({
      agent: name.optional(),
      tools: names.optional(),
      task: z.string().max(10_000).optional(),
    }),
    output: issued.extend({ handoff: callSchema.optional() }),
  },
  addMessage: {
    method: 'POST',
    path: '/v1/sessions/:id/messages',
    summary: "Add the user's own words, which trusted() believes",
    who: ['issuer'],
    input: byId.extend({ text: words.min(1) }),
    output: z.object({ id: z.string() }),
  },
  addLabels: {
    method: 'POST',
    path: '/v1/sessions/:id/labels',
    summary: 'Label a session for text that came by another way, such as retrieval',
    who: ['issuer', 'session'],
    input: byId.extend({
      labels: z.array(z.enum(LABELS)).min(1),
      source: z
        .string()
        .regex(/^[\w.-]{1,64}$/, 'expected a short name such as `retrieval`')
        .optional(),
    }),
    output: z.object({ id: z.string(), labels: z.array(z.enum(LABELS)) }),
  },
  reportUsage: {
    method: 'POST',
    path: '/v1/sessions/:id/usage',
    summary: 'Count usage from outside against a budget',
    who: ['issuer', 'operator'],
    input: byId.extend({ budget: name, amount: z.number().min(0), idempotency_key: name.optional() }),
    output: z.object({ exhausted: z.boolean(), warnings: z.array(z.string()) }),
  },
  renewSession: {
    method: 'POST',
    path: '/v1/sessions/:id/renew',
    summary: 'Let a session and its children last for `ttl` from now, with their labels and budgets',
    who: ['issuer'],
    input: byId.extend({ ttl: span.prefault('12h') }),
    output: z.object({ id: z.string(), expires_at: z.string() }),
  },
  revokeSession: {
    method: 'POST',
    path: '/v1/sessions/:id/revoke',
    summary: 'End a session and its children',
    who: ['issuer', 'operator', 'session'],
    input: byId,
    output: z.object({ id: z.string(), revoked: z.literal(true) }),
  },
} as const satisfies Record<string, Operation>;
