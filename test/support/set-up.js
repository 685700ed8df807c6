'use strict';
const { closeAll } = require('./resources');

// The machine's own proxy must have no part in a test.
for (const name of Object.keys(process.env)) {
  if (/_proxy$|^(PROXYWIDE|GLOBAL_AGENT)_|^REQUEST_METHOD$/i.test(name)) delete process.env[name];
}

afterEach(closeAll);
