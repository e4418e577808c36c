export const shared = {
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2023', parser: { syntax: 'typescript' } } }] },
  runtime: '<rootDir>/test/support/jest/runtime.cjs',
  testEnvironment: '<rootDir>/test/support/jest/environment.cjs',
};

export default {
  testTimeout: 90_000,
  maxConcurrency: 12,
  // More than the cores of a small machine: system tests spend much of their time waiting.
  maxWorkers: 5,
  testSequencer: '<rootDir>/test/support/jest/slowest-first.js',
  // On a busy machine a worker takes longer to end than the default of half a second.
  workerGracefulExitTimeout: 10_000,
  workerIdleMemoryLimit: '1500MB',
  projects: [
    { ...shared, displayName: 'unit', testMatch: ['<rootDir>/test/unit/**/*.test.ts'] },
    {
      ...shared,
      displayName: 'system',
      testMatch: ['<rootDir>/test/system/**/*.test.ts'],
      globalSetup: '<rootDir>/test/support/start-servers.js',
      globalTeardown: '<rootDir>/test/support/stop-servers.js',
    },
  ],
};
