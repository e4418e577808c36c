import type { Dependencies } from '../activities/dependencies.js';
import type { Workflows } from '../temporal/workflows.js';
import type { Repeating } from './repeat.js';

export const startNotifying: (deps: Dependencies, workflows: Workflows) => Repeating = () => ({
  stop: () => Promise.resolve(),
});
