import type { Socket } from 'node:net';
import { clearInterval, now, setInterval } from '../common/timers';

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
  readonly #forget: (this: Socket) => void;
  #heart: NodeJS.Timeout | undefined;
  // The wall clock, since the monotonic one may stand still with the process.
  #lastBeat = 0;
  #whenEmpty: (() => void) | undefined;

  constructor() {
    const forget = (socket: Socket): void => this.#remove(socket);
    this.#forget = function (): void {
      forget(this);
    };
  }

  add(socket: Socket, retire: Retire): void {
    if (!this.#heart) {
      this.#lastBeat = now();
      this.#heart = setInterval(() => this.check(), BEAT).unref();
    }
    this.#sockets.set(socket, retire);
    socket.on('close', this.#forget).on('agentRemove', this.#forget);
  }

  /** Call before a pool is asked for a socket: after a thaw, a request can come before any timer. */
  check(): void {
    if (!this.#heart) return;
    const time = now();
    const gap = time - this.#lastBeat;
    this.#lastBeat = time;
    if (gap > LONGEST_GAP) for (const [socket, retire] of this.#sockets) retire(socket, false);
  }

  /** Closes them all, each as soon as it is idle. `done` is called at once if none is busy. */
  retireAll(done?: () => void): void {
    for (const [socket, retire] of this.#sockets) retire(socket, true);
    if ([...this.#sockets.keys()].every((socket) => socket.destroyed)) done?.();
    else this.#whenEmpty = done;
  }

  #remove(socket: Socket): void {
    this.#sockets.delete(socket);
    if (this.#sockets.size > 0) return;
    clearInterval(this.#heart);
    this.#whenEmpty?.();
    this.#heart = this.#whenEmpty = undefined;
  }
}
