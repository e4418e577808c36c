import { ClientTokens } from '../oauth/client-credentials.js';
import type { Action } from '../policy/policy.js';
import { openFunction, openLookup } from '../tools/function.js';
import { HttpBackend } from '../tools/http/backend.js';
import type { Invocation, Opened } from '../tools/invocation.js';
import { McpBackend } from '../tools/mcp/backend.js';
import { openCommandAction } from '../tools/sandbox/command.js';
import { SqlBackend } from '../tools/sql/backend.js';

/** Every way of running an action, with the connections and tokens that they keep. */
export class Backends {
  readonly mcp = new McpBackend();
  readonly tokens = new ClientTokens();
  readonly #http = new HttpBackend();
  readonly #sql = new SqlBackend();

  async open(action: Action, invocation: Invocation): Promise<Opened> {
    switch (action.kind) {
      case 'http':
        return this.#http.open(action, invocation);
      case 'sql':
        return this.#sql.open(action, invocation);
      case 'mcp':
        return this.mcp.open(action, invocation);
      case 'command':
        return openCommandAction(action, invocation);
      case 'function':
        return openFunction(action, invocation);
      case 'lookup':
        return openLookup(action, invocation);
      case 'handoff':
        return { kind: 'open', send: () => Promise.resolve({ kind: 'done', value: null }) };
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.#http.close(), this.#sql.close(), this.mcp.close(), this.tokens.close()]);
  }
}
