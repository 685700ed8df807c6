import type { Socket } from 'node:net';
import { Sweeper, now, setImmediate, setTimeout } from '../../common/timers';
import {
  closeAfterRequest,
  closeIdleSocket,
  isHandshaking,
  isHttp2,
  stateOf,
} from '../../internals/undici-connection';
import { isTls } from '../hold';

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

/** How often an HTTP/2 session of a past route is looked at, until its streams are done. */
const POLL_MS = 50;

/** The routed sockets of undici's clients. */
export class UndiciSockets implements Pool {
  readonly #sockets = new Set<Socket>();

  add(socket: Socket): this {
    this.#sockets.add(socket);
    return this;
  }

  /** An HTTP/2 session stays, since its pool does not list it as free between two requests. */
  closeIdle(): void {
    for (const socket of this.#sockets)
      if (stateOf(socket) === 'idle' && !isHttp2(socket)) closeIdleSocket(socket);
  }

  retireAll(): void {
    for (const socket of this.#sockets) retire(socket);
    this.#sockets.clear();
  }

  sweep(): boolean {
    for (const socket of this.#sockets) if (socket.destroyed) this.#sockets.delete(socket);
    return this.#sockets.size > 0;
  }
}

/**
 * Takes a socket out of its undici client once it is idle, so that the next request dials anew. One whose state cannot
 * be seen is left open, unless a request `isWaiting` that must not take it.
 */
export function retire(socket: Socket, isWaiting = false): void {
  if (socket.destroyed) return;
  const again = (): void => retire(socket, isWaiting);
  if (socket.connecting || isHandshaking(socket)) {
    // Its first request was routed before the change, and may have it.
    socket.once(isTls(socket) ? 'secureConnect' : 'connect', () => setImmediate(again));
    return;
  }
  const state = stateOf(socket);
  if (state === 'idle' || (state === undefined && isWaiting)) closeIdleSocket(socket);
  else if (state === 'busy' && isHttp2(socket)) setTimeout(again, POLL_MS).unref();
  else if (state === 'busy') closeAfterRequest(socket);
}
