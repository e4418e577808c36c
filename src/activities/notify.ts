import type { Dependencies } from './dependencies.js';

export const notifyActivities: (deps: Dependencies) => object = () => ({});
