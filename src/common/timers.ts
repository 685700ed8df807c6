// The real clock, as it is when we load. A program's tests may replace the global one with a fake that never ticks,
// and Node's own networking goes on regardless, so ours must too.

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate, clearImmediate } =
  require('node:timers') as typeof import('node:timers');
const { hrtime } = process;

/** Milliseconds of wall-clock time. */
export const now: () => number = Date.now;

/** Milliseconds on a clock that never jumps, for durations. */
export function monotonicNow(): number {
  const [seconds, nanoseconds] = hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}
