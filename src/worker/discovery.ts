import type { Dependencies } from '../activities/dependencies.js';
import type { Repeating } from './repeat.js';

export const startDiscovery: (deps: Dependencies) => Promise<Repeating> = () =>
  Promise.resolve({ stop: () => Promise.resolve() });
