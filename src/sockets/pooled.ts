import type { Socket } from 'node:net';
import { Sweeper } from '../common/sweeper';
import { now } from '../common/timers';

/** Closes the socket if it is idle. With `forGood`, a busy one closes after the request that it serves. */
export type Retire = (socket: Socket, forGood: boolean) => void;

const BEAT = 250;
const LONGEST_GAP = 750;

/**
 * The routed sockets that sit in clients' pools. A process that is frozen, as between Lambda invocations,
 * cannot see a proxy drop them, and would write its next request into a dead tunnel. So a heartbeat runs
 * while there are any, and a gap in it closes those that are idle.
 */
export class PooledSockets {
  readonly #sockets = new Map<Socket, Retire>();
  readonly #heart = new Sweeper(BEAT, () => this.#beat());
  // The wall clock, since the monotonic one may stand still with the process.
  #lastBeat = 0;

  add(socket: Socket, retire: Retire): void {
    if (!this.#heart.isRunning) this.#lastBeat = now();
    this.#heart.start();
    this.#sockets.set(socket, retire);
  }

  /** Call before a pool is asked for a socket: after a thaw, a request can come before any timer. */
  check(): void {
    if (!this.#heart.isRunning) return;
    const time = now();
    const gap = time - this.#lastBeat;
    this.#lastBeat = time;
    if (gap > LONGEST_GAP) for (const [socket, retire] of this.#sockets) retire(socket, false);
  }

  /** Closes them all, each as soon as it is idle. */
  retireAll(): void {
    for (const [socket, retire] of this.#sockets) retire(socket, true);
    this.#sockets.clear();
    this.#heart.stop();
  }

  #beat(): boolean {
    this.check();
    for (const socket of this.#sockets.keys()) if (socket.destroyed) this.#sockets.delete(socket);
    return this.#sockets.size > 0;
  }
}
