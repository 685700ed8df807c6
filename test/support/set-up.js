'use strict';
const { EMPTY_HOME } = require('./child');
const { closeAll } = require('./resources');

// The machine's own proxy must have no part in a test.
for (const name of Object.keys(process.env)) {
  if (/_proxy$|^(PROXYWIDE|GLOBAL_AGENT)_|^REQUEST_METHOD$/i.test(name)) delete process.env[name];
}
// Nor must its settings file. The tests of the packed package need the user's own npm settings.
if (!/[\\/]package[\\/][^\\/]+$/.test(expect.getState().testPath))
  process.env.HOME = process.env.USERPROFILE = EMPTY_HOME;

afterEach(closeAll);
