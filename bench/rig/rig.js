import { randomBytes } from 'node:crypto';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startBaseline } from './baseline.js';
import { deploy } from './deployment.js';
import { openServers } from './servers.js';
import { startService } from './service.js';

/** Everything that a run starts. Each part starts when a case first asks for it, and all stop in reverse. */
export class Rig {
  /** Begins the name of every schema and task queue, so that runs can share servers. */
  prefix = `bench_${randomBytes(4).toString('hex')}`;
  dir = mkdtempSync(join(tmpdir(), 'toolgate-bench-'));
  /** What the report says about the servers. */
  facts = {};
  #parts = new Map();
  #closers = [];
  #closing = false;

  constructor(options) {
    this.options = options;
    /** Rejects when a process dies without being asked to. */
    this.failed = new Promise((_, reject) => (this.fail = reject));
    // Under root, Postgres runs as another user, who must reach its folder.
    chmodSync(this.dir, 0o711);
    this.defer(() => rmSync(this.dir, { recursive: true, force: true }));
  }

  servers = () => this.#once('servers', () => openServers(this));
  service = () => this.#once('service', () => startService(this));
  baseline = (name) => this.#once(`baseline ${name}`, () => startBaseline(this, name));
  /** The deployment that the short groups share. */
  toolgate = () => this.#once('toolgate', () => deploy(this, 'main'));
  split = () => this.#once('split', () => deploy(this, 'split', { split: true }));

  /** A count or a duration, under `--scale`. */
  scaled(amount, least = 1) {
    return Math.max(least, Math.round(amount * this.options.scale));
  }

  say(line) {
    if (!this.#closing) console.error(`${process.uptime().toFixed(0).padStart(5)} s  ${line}`);
  }

  /** Runs `close` when the run ends, or earlier through the function returned; never twice. */
  defer(close) {
    let closed;
    const once = () => (closed ??= Promise.resolve().then(close));
    this.#closers.push(once);
    return once;
  }

  async close() {
    this.#closing = true;
    while (this.#closers.length > 0) {
      await this.#closers
        .pop()()
        .catch((error) => console.error(`Could not clean up: ${error.message}`));
    }
  }

  #once(name, start) {
    if (!this.#parts.has(name)) this.#parts.set(name, start());
    return this.#parts.get(name);
  }
}
