import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { LRUCache } from 'lru-cache';
import type { Log } from '../masking/log.js';
import { compilePolicy } from '../policy/compile/index.js';
import { hashOf, type JsonObject } from '../policy/values/json.js';
import { joinFiles } from '../policy/manifest/join.js';
import { parseManifest } from '../policy/manifest/parse.js';
import type { DiscoveredTool, Policy, Purpose } from '../policy/policy.js';
import { bindingOf, differences, movesAmong, type Binding, type Difference } from '../policy/call/binding.js';
import { unacceptedAmong } from '../store/calls/target-moves.js';
import type { CallRow } from '../store/calls/calls.js';
import { discoveredTools } from '../store/catalogue.js';
import { saveManifest, storedManifest } from '../store/manifests.js';
import type { Store } from '../store/store.js';
import { readManifest, type Loaded, type LoadOptions } from './load.js';

export interface PoliciesOptions extends Pick<LoadOptions, 'env' | 'definitions' | 'dataDir'> {
  file: string;
  store: Store;
  log: Log;
  /** Throws to refuse a policy that this process could not enforce, such as one whose sandbox is missing. */
  check?: (policy: Policy) => Promise<void>;
}

const WATCH_MS = 1000;
const CATALOGUE_EVERY = 30;

/** The policy in force. It follows the manifest, what it includes, its module and the catalogue; a broken edit leaves it as it was. */
export class Policies {
  current!: Policy;
  /** Why the file on disk is not the version in force, if it is not. */
  refused?: string;
  #loaded!: Loaded;
  #discovered: DiscoveredTool[] = [];
  #queue: Promise<unknown> = Promise.resolve();
  #stop = (): void => undefined;
  readonly #earlier = new LRUCache<string, Promise<Policy | undefined>>({ max: 20 });
  readonly #included = new Set<string>();
  readonly #listeners = new Set<(policy: Policy) => void>();

  private constructor(private readonly options: PoliciesOptions) {}

  static async open(options: PoliciesOptions): Promise<Policies> {
    const policies = new Policies(options);
    const readAt = Date.now();
    await policies.reload();
    await policies.#watch(readAt);
    return policies;
  }

  /** Throws a `ManifestError`, and changes nothing, when the manifest is broken. */
  reload(): Promise<Policy> {
    return this.#inTurn(async () => {
      const { file, store, log, check } = this.options;
      const loaded = await readManifest(file, {
        ...this.options,
        env: this.options.env ?? process.env,
        onInclude: (path) => this.#included.add(path),
      });
      const discovered = await discoveredTools(store);
      const policy = compilePolicy(loaded.parsed, { ...loaded, discovered });
      await check?.(policy);
      await saveManifest(store, policy.version, loaded);
      for (const warning of policy.warnings) log.warn(warning);
      [this.#loaded, this.refused] = [loaded, undefined];
      return this.#adopt(policy, discovered);
    });
  }

  /** Takes in what discovery has recorded. It also happens by itself, a moment after any process records something. */
  refresh(): Promise<Policy> {
    return this.#inTurn(async () => {
      const discovered = await discoveredTools(this.options.store);
      if (hashOf(discovered) === hashOf(this.#discovered)) return this.current;
      return this.#adopt(compilePolicy(this.#loaded.parsed, { ...this.#loaded, discovered }), discovered);
    });
  }

  /** An earlier version, compiled with today's environment and module. Undefined when that no longer works. */
  async at(version: string): Promise<Policy | undefined> {
    if (version === this.current.version) return this.current;
    const compiling = this.#earlier.get(version) ?? this.#compileEarlier(version);
    this.#earlier.set(version, compiling);
    return compiling.catch((error: unknown) => {
      this.#earlier.delete(version);
      throw error;
    });
  }

  /** An earlier version as it was written, which can be read even when it cannot be compiled. */
  async writtenAt(version: string): Promise<JsonObject | undefined> {
    const stored = await storedManifest(this.options.store, version);
    try {
      return stored && joinFiles(stored.source, `version ${version}`, stored.included).data;
    } catch {
      return undefined;
    }
  }

  /** What a call is bound to. For what an earlier release did not record, there is only its manifest to say. */
  async bindingOf(call: CallRow): Promise<Binding> {
    const binding = bindingOf(call, { args: call.args, preview: call.preview?.value });
    const then =
      binding.version < 3 ? (await this.at(call.policyVersion ?? ''))?.tools.get(call.tool) : undefined;
    return { ...binding, targets: { ...then?.targets, ...binding.targets } };
  }

  /** How `now` differs from what a call is bound to, less the moves that an operator has accepted. */
  async changesTo(call: CallRow, now: Binding, purposes?: Purpose[]): Promise<Difference[]> {
    const found = differences(await this.bindingOf(call), now, purposes);
    const moves = await unacceptedAmong(this.options.store, call, movesAmong(found));
    return [
      ...moves.map((move) => ({ in: 'target' as const, ...move })),
      ...found.filter((one) => one.in !== 'target'),
    ];
  }

  async #compileEarlier(version: string): Promise<Policy | undefined> {
    const stored = await storedManifest(this.options.store, version);
    if (!stored) return undefined;
    try {
      const parsed = parseManifest(stored.source, {
        included: stored.included,
        file: `version ${version}`,
        env: this.options.env ?? process.env,
      });
      return compilePolicy({ ...parsed, version }, { ...this.#loaded, discovered: this.#discovered });
    } catch (error) {
      this.options.log.warn(
        { version, reason: (error as Error).message },
        'an earlier manifest cannot be compiled',
      );
      return undefined;
    }
  }

  onChange(listener: (policy: Policy) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  async close(): Promise<void> {
    this.#stop();
    await this.#queue;
  }

  #adopt(policy: Policy, discovered: DiscoveredTool[]): Policy {
    [this.current, this.#discovered] = [policy, discovered];
    this.#earlier.clear();
    for (const listener of this.#listeners) listener(policy);
    return policy;
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#queue.then(work);
    this.#queue = result.catch(() => undefined);
    return result;
  }

  // By polling, because file events are lost on network drives and when a mounted config is swapped by symlink.
  async #watch(readAt: number): Promise<void> {
    const { file, store, log } = this.options;
    const files = (): Promise<(Stats | undefined)[]> =>
      Promise.all(
        [file, this.#loaded.modulePath ?? file, ...this.#included].map((path) =>
          stat(path).catch(() => undefined),
        ),
      );
    const stamp = (stats: (Stats | undefined)[]): string =>
      stats.map((found) => `${found?.ino} ${found?.size} ${found?.mtimeMs}`).join();
    const refresh = (): void =>
      void this.refresh().catch((error: Error) =>
        log.warn({ reason: error.message }, 'cannot read the catalogue'),
      );
    const first = await files();
    // The first load waits on the database, and a file that changed meanwhile is not the one in force.
    const isStale = first.some((found) => found && found.ctimeMs > readAt);
    let [applied, previous, ticks] = [isStale ? '' : stamp(first), '', 0];
    const look = async (): Promise<void> => {
      if (++ticks % CATALOGUE_EVERY === 0) refresh();
      const now = stamp(await files());
      // Only once it has stood still: half of a manifest can be a valid one with fewer rules.
      const settled = now === previous;
      previous = now;
      if (now === applied || !settled) return;
      applied = now;
      try {
        log.info({ version: (await this.reload()).version }, 'manifest reloaded');
      } catch (error) {
        const { name, message } = error as Error;
        if (name !== 'ManifestError') applied = '';
        if (this.refused !== message)
          log.error({ version: this.current.version }, `manifest refused, and the old one stays: ${message}`);
        this.refused = message;
      }
    };
    const timer = setInterval(() => void look(), WATCH_MS).unref();
    const unsubscribe = store.bus.subscribe('catalogue', refresh);
    this.#stop = () => {
      clearInterval(timer);
      unsubscribe();
    };
  }
}
