import { clock } from './clock';

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate, clearImmediate } = clock;

/** Milliseconds of wall-clock time. */
export const now: () => number = clock.now;

/** Milliseconds on a clock that never jumps, for durations. */
export function monotonicNow(): number {
  const [seconds, nanoseconds] = clock.hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}

/**
 * Calls `sweep` at intervals for as long as it says that something is left. It keeps no process alive. This is how
 * we let go of a program's sockets and requests: a listener of ours on them would be a change that it can see.
 */
export class Sweeper {
  readonly #interval: number;
  readonly #sweep: () => boolean;
  #timer: NodeJS.Timeout | undefined;

  constructor(interval: number, sweep: () => boolean) {
    this.#interval = interval;
    this.#sweep = sweep;
  }

  get isRunning(): boolean {
    return this.#timer !== undefined;
  }

  start(): void {
    this.#timer ??= setInterval(() => this.#sweep() || this.stop(), this.#interval).unref();
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
