import { clearImmediate, clearInterval, monotonicNow, setImmediate, setInterval } from './timers';

const TICKS = 50;
const LONGEST_TICK_MS = 250;

/**
 * A time limit on a peer, which counts only the time in which this process could have heard from it. It runs in
 * ticks. A tick that comes late, after synchronous work or a freeze, counts as two at most, and I/O that is pending
 * is read before the limit is acted on.
 */
export class Deadline {
  /** The milliseconds that remain. */
  leftMs: number;
  readonly #ticker: NodeJS.Timeout;
  #expiry: NodeJS.Immediate | undefined;

  /** A tick at which `isPaused` returns true is not counted. */
  constructor(ms: number, onExpiry: () => void, isPaused?: () => boolean) {
    const tickMs = Math.min(Math.max(ms / TICKS, 1), LONGEST_TICK_MS);
    let lastTick = monotonicNow();
    this.leftMs = ms;
    this.#ticker = setInterval(() => {
      const time = monotonicNow();
      if (!isPaused?.()) this.leftMs -= Math.min(time - lastTick, 2 * tickMs);
      lastTick = time;
      if (this.leftMs > 0) return;
      clearInterval(this.#ticker);
      this.#expiry = setImmediate(onExpiry);
    }, tickMs);
  }

  /** Lets the process end before the limit. */
  unref(): this {
    this.#ticker.unref();
    return this;
  }

  clear(): void {
    clearInterval(this.#ticker);
    clearImmediate(this.#expiry);
  }
}
