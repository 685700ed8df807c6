// The real clock, as it is when we load. A program's tests may replace the global one with a fake that never
// ticks, and Node's own networking goes on regardless, so ours must too. Take it from `timers.ts`.

const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate, clearImmediate } =
  require('node:timers') as typeof import('node:timers');

export const clock = {
  setTimeout,
  clearTimeout,
  setInterval,
  clearInterval,
  setImmediate,
  clearImmediate,
  now: Date.now,
  hrtime: process.hrtime,
};
