'use strict';
const js = require('@eslint/js');
const { defineConfig } = require('eslint/config');
const globals = require('globals');
const typescript = require('typescript-eslint');
const layout = require('./scripts/lint/layout');

const CLOCKS = [
  'setTimeout',
  'clearTimeout',
  'setInterval',
  'clearInterval',
  'setImmediate',
  'clearImmediate',
  'performance',
];
const REAL_CLOCK = 'A program may fake the global clock. Use src/common/timers.ts.';

module.exports = defineConfig(
  { ignores: ['dist', '.cache'] },
  js.configs.recommended,
  { files: ['**/*.js', '**/*.cjs'], languageOptions: { sourceType: 'commonjs', globals: globals.node } },
  { files: ['**/*.mjs'], languageOptions: { globals: globals.node } },
  { files: ['test/**'], languageOptions: { globals: globals.jest } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommended],
    plugins: { layout },
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      // `require` inside a function is how a part loads on first need.
      '@typescript-eslint/no-require-imports': 'off',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
      'layout/import-order': 'error',
      'layout/no-cycle': 'error',
      'layout/no-private-parts': 'error',
    },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/cli/**', 'src/common/timers.ts', 'src/routing/pac/engine/**'],
    rules: {
      'no-restricted-globals': ['error', ...CLOCKS.map((name) => ({ name, message: REAL_CLOCK }))],
      'no-restricted-properties': ['error', { object: 'Date', property: 'now', message: REAL_CLOCK }],
    },
  },
);
