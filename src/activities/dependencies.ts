import type { Log } from '../masking/log.js';
import type { Policies } from '../config/policies.js';
import type { Env, Settings } from '../config/settings.js';
import type { Store } from '../store/store.js';
import type { Backends } from '../dispatch/backends.js';
import type { HeadStarts } from './head-start.js';
import type { Health } from './health.js';
import type { Slots } from '../dispatch/slots.js';

export interface Dependencies {
  settings: Settings;
  store: Store;
  policies: Policies;
  backends: Backends;
  slots: Slots;
  health: Health;
  headStarts: HeadStarts;
  env: Env;
  log: Log;
}
