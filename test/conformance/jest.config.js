// Every promise against every back end. It makes several hundred calls, so it runs apart from `npm test`.
import main from '../../jest.config.js';

export default {
  ...main,
  ...main.projects[1],
  displayName: 'conformance',
  rootDir: '../..',
  projects: undefined,
  maxWorkers: 3,
  testTimeout: 240_000,
  testMatch: ['<rootDir>/test/conformance/*.test.ts'],
};
