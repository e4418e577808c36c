// The manual and the examples, followed as a reader would. They are slow, so they run apart from `npm test`.
import main, { shared } from '../../jest.config.js';

export default {
  ...main,
  ...shared,
  rootDir: '../..',
  projects: undefined,
  maxWorkers: 2,
  testTimeout: 240_000,
  testMatch: ['<rootDir>/test/manual/*.test.ts'],
};
