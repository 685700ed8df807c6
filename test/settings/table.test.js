'use strict';
const fs = require('node:fs');
const path = require('node:path');
const { serializeOptions } = require('../../src/settings/inherited');
const { SETTING_ROWS } = require('../../src/settings/table');

const manual = fs.readFileSync(path.join(__dirname, '..', '..', 'docs', 'settings.md'), 'utf8');

test.each(SETTING_ROWS)('docs/settings.md names %s and its variable', (option, { variable = option }) => {
  expect(manual).toContain(`\`${option}\``);
  expect(manual).toContain(`\`${variable}`);
});

test.each(SETTING_ROWS)('a child gets %s if its row says so, and only then', (option, { inherited }) => {
  const text = serializeOptions({ [option]: '/value' }).PROXYWIDE_INHERITED;
  expect(text).toBe(inherited ? `{"${option}":"/value"}` : undefined);
});
