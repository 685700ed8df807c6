import type { Socket } from 'node:net';
import { retire } from '../../agents/undici-sockets';
import { Sweeper } from '../../common/sweeper';
import { type Target, isSecure, schemeOf, targetOfUrl } from '../../routing/target';
import { QueuedRequests } from './queued-requests';

const SWEEP_EVERY = 1000;

/** What we know of undici's traffic to one origin, over all its dispatchers. */
export class Origin {
  readonly target: Target;
  readonly queued = new QueuedRequests();
  readonly #sockets = new Set<Socket>();
  #route: string | undefined;

  constructor(url: string) {
    this.target = targetOfUrl(new URL(url));
  }

  targetOf(request: { path: string; upgrade?: unknown } | undefined): Target {
    const { scheme, host, port } = this.target;
    return { scheme: schemeOf(isSecure(scheme), request?.upgrade), host, port, path: request?.path };
  }

  /** Call for each request: when the route has changed, the connections of the old one are given up. */
  follow(route: string): void {
    if (route === this.#route) return;
    this.#route = route;
    for (const socket of this.#sockets) retire(socket, true);
    this.#sockets.clear();
  }

  /** A connection that was dialled for another route than the latest request's is given up with the next request. */
  add(socket: Socket, route: string): void {
    this.#route = (this.#route ?? route) === route ? route : 'mixed';
    this.#sockets.add(socket);
  }

  /** True if there is anything left to remember. */
  sweep(): boolean {
    for (const socket of this.#sockets) if (socket.destroyed) this.#sockets.delete(socket);
    return this.queued.sweep() || this.#sockets.size > 0;
  }
}

/** The origins in use. One with no request and no connection is forgotten within a second. */
export class Origins {
  readonly #byUrl = new Map<string, Origin>();
  readonly #sweeper = new Sweeper(SWEEP_EVERY, () => this.#sweep());

  /** Undefined for text that is no URL. A client takes any as the origin of a request, since it has its own. */
  get(written: string | URL | undefined): Origin | undefined {
    const text = typeof written === 'string' ? written : (written?.origin ?? '');
    const known = this.#byUrl.get(text);
    if (known || !URL.canParse(text)) return known;
    const url = new URL(text).origin;
    if (!URL.canParse(url)) return undefined;
    if (!this.#byUrl.has(url)) this.#byUrl.set(url, new Origin(url));
    this.#sweeper.start();
    return this.#byUrl.get(url);
  }

  clear(): void {
    this.#byUrl.clear();
    this.#sweeper.stop();
  }

  #sweep(): boolean {
    for (const [url, origin] of this.#byUrl) if (!origin.sweep()) this.#byUrl.delete(url);
    return this.#byUrl.size > 0;
  }
}
