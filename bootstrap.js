'use strict';
// `global-agent/bootstrap` under an override, for resolvers that do not read `exports`.
require('./dist/global-agent-bootstrap.js');
