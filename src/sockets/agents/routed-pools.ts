import { Sweeper, now } from '../../common/timers';

const BEAT_MS = 250;
/** A gap between two beats that is longer than this is taken for a freeze. */
const FREEZE_MS = 750;

/** A client's pool that holds routed sockets. It never closes one that is in use. */
export interface Pool {
  /** Closes those that it lists as free. */
  closeIdle(): void;
  /** Closes them all, each as soon as it is free. */
  retireAll(): void;
  /** Forgets those that have closed. True if any is left. */
  sweep(): boolean;
}

/**
 * The pools that hold routed sockets. A process that is frozen, as between Lambda invocations, cannot see a proxy
 * drop them, and would write its next request into a dead tunnel. So a heartbeat runs while there are any, and a
 * gap in it closes those that are idle.
 */
export class RoutedPools {
  readonly #pools = new Set<Pool>();
  readonly #heart = new Sweeper(BEAT_MS, () => this.#beat());
  // The wall clock, since the monotonic one may stand still with the process.
  #lastBeat = 0;

  /** Call when a pool has got a routed socket. */
  add(pool: Pool): void {
    if (!this.#heart.isRunning) this.#lastBeat = now();
    this.#heart.start();
    this.#pools.add(pool);
  }

  /** Call before a pool is asked for a socket: after a thaw, a request can come before any timer. */
  check(): void {
    if (!this.#heart.isRunning) return;
    const time = now();
    const gap = time - this.#lastBeat;
    this.#lastBeat = time;
    if (gap > FREEZE_MS) for (const pool of this.#pools) pool.closeIdle();
  }

  retireAll(): void {
    for (const pool of this.#pools) pool.retireAll();
    this.#pools.clear();
    this.#heart.stop();
  }

  #beat(): boolean {
    this.check();
    for (const pool of this.#pools) if (!pool.sweep()) this.#pools.delete(pool);
    return this.#pools.size > 0;
  }
}
