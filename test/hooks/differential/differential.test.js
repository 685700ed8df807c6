'use strict';
const { describeDifferences } = require('./differential');

jest.setTimeout(60_000);
describeDifferences({ idleOnly: true });
