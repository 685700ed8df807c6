import type { Socket } from 'node:net';
import { clearInterval, setInterval } from '../../common/timers';
import { type Target, targetOfUrl } from '../../routing/target';
import { retireUndiciSocket } from './retire';
import { QueuedRequests } from './queued-requests';

const SWEEP_EVERY = 1000;

/** What we know of undici's traffic to one origin, over all its dispatchers. */
export class Origin {
  readonly target: Target;
  readonly waiting = new QueuedRequests();
  readonly #sockets = new Set<Socket>();
  #key: string | undefined;

  constructor(url: string) {
    this.target = targetOfUrl(new URL(url));
  }

  /** Call for each request: when the route has changed, the connections of the old one are given up. */
  follow(key: string): void {
    if (key === this.#key) return;
    this.#key = key;
    for (const socket of this.#sockets) retireUndiciSocket(socket, true);
    this.#sockets.clear();
  }

  add(socket: Socket): void {
    this.#sockets.add(socket.once('close', () => this.#sockets.delete(socket)));
  }

  /** True if there is nothing left to remember. */
  sweep(): boolean {
    return this.waiting.sweep() && this.#sockets.size === 0;
  }
}

/** The origins in use. One with no request and no connection is forgotten within a second. */
export class Origins {
  readonly #byUrl = new Map<string, Origin>();
  #timer: NodeJS.Timeout | undefined;

  get(url: string): Origin {
    let origin = this.#byUrl.get(url);
    if (!origin) this.#byUrl.set(url, (origin = new Origin(url)));
    this.#timer ??= setInterval(() => this.#sweep(), SWEEP_EVERY).unref();
    return origin;
  }

  clear(): void {
    this.#byUrl.clear();
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #sweep(): void {
    for (const [url, origin] of this.#byUrl) if (origin.sweep()) this.#byUrl.delete(url);
    if (this.#byUrl.size === 0) this.clear();
  }
}
