'use strict';
// A preload, to come before ours, which keeps the clock that it finds. `advanceClock(ms)` moves the wall clock.
const { now } = Date;
let offset = 0;
Date.now = () => now() + offset;
globalThis.advanceClock = (ms) => (offset += ms);
