'use strict';
const path = require('node:path');
const { Linter } = require('eslint');
const { parser } = require('typescript-eslint');
const layout = require('../scripts/lint/layout');
const { ROOT } = require('./support/child');

const rules = Object.fromEntries(Object.keys(layout.rules).map((name) => [`layout/${name}`, 'error']));
const config = { files: ['**/*.ts'], languageOptions: { parser }, plugins: { layout }, rules };

test.each([
  ['routing/new.ts', "import { x } from '../settings/host';", []],
  ['routing/new.ts', "import type { X } from '../proxy/tunnel/route';", ['import-order']],
  ['sockets/new.ts', "const load = () => require('../hooks/context');", ['import-order']],
  ['hooks/new.ts', "import { hidden } from '../internals/symbols';", ['import-order']],
  ['routing/target.ts', "type X = import('./router').Router;", ['no-cycle']],
  ['hooks/new.ts', 'socket._handle = null; socket._write();', ['no-private-parts']],
  ['hooks/new.ts', "subscribe('undici:request:create');", ['no-private-parts']],
  ['internals/new.ts', 'socket._handle = null;', []],
])('ESLint holds %s with `%s` to the layout', (file, code, broken) => {
  const messages = new Linter({ cwd: ROOT }).verify(code, config, path.join(ROOT, 'src', file));
  expect(messages.map(({ ruleId }) => ruleId.slice('layout/'.length))).toEqual(broken);
});
