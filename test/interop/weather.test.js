'use strict';
const { NODE_RELEASES, nodePath } = require('../../scripts/interop/install');
const { expectCalmInAnyWeather } = require('../support/weather');

test.each(NODE_RELEASES)(
  'on Node %s, every family of client is left alone through stalls and pauses',
  (release) => expectCalmInAnyWeather(Number(release), { rounds: 6, node: nodePath(release) }),
);
