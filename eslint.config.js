import js from '@eslint/js';
import globals from 'globals';
import tseslint from 'typescript-eslint';

// Imports run one way. Each folder of src/ may import itself and the folders listed for it.
const mayImport = {
  policy: [],
  guards: [],
  workflows: [],
  outbound: [],
  dev: ['workflows', 'outbound'],
  models: ['policy', 'outbound'],
  authoring: ['policy', 'guards'],
  masking: ['policy', 'guards'],
  dispatch: ['policy', 'store', 'tools', 'oauth', 'outbound', 'config', 'telemetry'],
  postgres: [],
  store: ['policy', 'guards', 'postgres'],
  tools: ['policy', 'guards', 'outbound', 'postgres'],
  oauth: ['policy', 'store', 'outbound'],
  screening: ['policy', 'guards', 'models'],
  config: ['policy', 'store', 'tools', 'outbound'],
  temporal: ['config', 'workflows', 'policy', 'store'],
  notifiers: ['policy', 'guards', 'outbound'],
  telemetry: ['policy', 'store'],
  activities: [
    'dispatch',
    'oauth',
    'policy',
    'guards',
    'store',
    'tools',
    'screening',
    'config',
    'workflows',
    'notifiers',
    'telemetry',
  ],
  worker: [
    'dispatch',
    'oauth',
    'activities',
    'workflows',
    'temporal',
    'config',
    'store',
    'tools',
    'policy',
    'telemetry',
  ],
  api: ['policy', 'guards', 'authoring'],
  client: ['api'],
  console: ['api', 'policy'],
  operations: [
    'dispatch',
    'tools',
    'oauth',
    'api',
    'authoring',
    'workflows',
    'store',
    'policy',
    'guards',
    'screening',
    'config',
    'temporal',
    'telemetry',
  ],
  gateway: [
    'oauth',
    'operations',
    'outbound',
    'api',
    'policy',
    'guards',
    'store',
    'screening',
    'config',
    'temporal',
    'telemetry',
  ],
  runtime: [
    'gateway',
    'worker',
    'operations',
    'client',
    'dev',
    'temporal',
    'config',
    'store',
    'policy',
    'telemetry',
  ],
  setup: [
    'dispatch',
    'runtime',
    'api',
    'activities',
    'authoring',
    'models',
    'dev',
    'temporal',
    'workflows',
    'config',
    'store',
    'tools',
    'policy',
    'guards',
  ],
};
const folders = [...Object.keys(mayImport), 'cli'];
const pure = ['policy', 'guards', 'authoring', 'masking'];
// Whatever stores, logs or sends text has to mask it.
const mayMask = [
  'store',
  'tools',
  'oauth',
  'screening',
  'config',
  'telemetry',
  'dispatch',
  'activities',
  'worker',
];
for (const folder of [...mayMask, 'operations', 'gateway', 'runtime', 'setup'])
  mayImport[folder].push('masking');

const directions = Object.entries(mayImport).map(([folder, allowed]) => {
  const others = folders.filter((other) => other !== folder && !allowed.includes(other));
  const patterns = [
    {
      regex: `^(\\.\\./)+(${others.join('|')})/`,
      message: `src/${folder} may import only: ${allowed.join(', ') || 'itself'}.`,
    },
    { regex: '^(\\.\\./)+server\\.js$', message: 'Import the module itself, not the package entry.' },
  ];
  const rules = { 'no-restricted-imports': ['error', { patterns }] };
  if (pure.includes(folder)) {
    patterns.push({
      regex: '^(node:(?!(crypto|path|url|util|buffer)$)|pg$|undici$|@temporalio/)',
      message: `src/${folder} does no I/O.`,
    });
    rules['no-restricted-globals'] = ['error', 'fetch', 'process', 'setTimeout', 'performance'];
    rules['no-restricted-properties'] = ['error', { object: 'Date', property: 'now' }];
  }
  return { files: [`src/${folder}/**/*.ts`], rules };
});

export default tseslint.config(
  { ignores: ['dist', 'coverage', '**/.toolgate', '**/.venv', '**/node_modules'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['**/*.ts'], extends: [tseslint.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-module-boundary-types': 'error' },
  },
  { files: ['test/**'], languageOptions: { globals: globals.jest } },
  {
    files: ['src/console/**/*.ts'],
    languageOptions: { globals: globals.browser },
    rules: {
      '@typescript-eslint/no-restricted-imports': [
        'error',
        {
          patterns: [
            {
              regex: '^(\\.\\./)+(api/|policy/(?!values/invisible))',
              allowTypeImports: true,
              message:
                'The gateway serves the page only the modules in SHARED, in gateway/console/assets.ts.',
            },
          ],
        },
      ],
      // Users' text must stay text.
      'no-restricted-properties': [
        'error',
        ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({ property })),
      ],
    },
  },
  ...directions,
);
