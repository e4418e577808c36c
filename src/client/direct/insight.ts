import { searchHandlers } from './search.js';
import { statsHandlers } from './stats.js';
import { timelineHandlers } from './timeline.js';

/** What operators use to look into the record, and to keep it. */
export const insightHandlers = { ...searchHandlers, ...statsHandlers, ...timelineHandlers };
