'use strict';
// Adds up Jest's result files. A skipped test fails the run, and so does a suite that could not start.
const fs = require('node:fs');

const results = process.argv.slice(2).map((file) => JSON.parse(fs.readFileSync(file, 'utf8')));
const total = (...keys) =>
  results.flatMap((result) => keys.map((key) => result[key])).reduce((a, b) => a + b);

const failed = total('numFailedTests', 'numRuntimeErrorTestSuites');
const skipped = total('numPendingTests', 'numTodoTests');
console.log(`${total('numPassedTests')} passed, ${failed} failed${skipped ? `, ${skipped} skipped` : ''}`);
process.exitCode = failed + skipped > 0 ? 1 : 0;
