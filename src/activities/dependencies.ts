import type { Logger } from 'pino';
import type { Policies } from '../config/policies.js';
import type { Env, Settings } from '../config/settings.js';
import type { Store } from '../store/store.js';
import type { Backends } from '../tools/backends.js';
import type { HeadStarts } from './admit/head-start.js';
import type { Health } from './health.js';
import type { Slots } from './execute/slots.js';

/** What it takes to run an action. Without a store, no secret can be minted. */
export type Dispatcher = Pick<Dependencies, 'backends' | 'env'> & { store?: Store; settings?: Settings };

export interface Dependencies {
  settings: Settings;
  store: Store;
  policies: Policies;
  backends: Backends;
  slots: Slots;
  health: Health;
  headStarts: HeadStarts;
  env: Env;
  log: Logger;
}
