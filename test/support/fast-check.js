'use strict';
// fast-check, seeded, so that a property test does the same on every run.
const fc = require('fast-check');

fc.configureGlobal({ seed: 3128, numRuns: 300 });

module.exports = fc;
