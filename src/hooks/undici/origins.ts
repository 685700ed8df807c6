import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { lazy } from '../../common/lazy';
import { Sweeper } from '../../common/timers';
import type { UndiciRequest } from '../../internals/undici';
import { handlerOf } from '../../internals/undici-request';
import { type Routing, isDirect } from '../../routing/decision';
import { type Target, isSecure, schemeOf, targetOfUrl } from '../../routing/target';
import { QueuedRequests } from '../../sockets/agents/queued-requests';

export const loadSockets = lazy(
  () =>
    require('../../sockets/agents/undici-sockets') as typeof import('../../sockets/agents/undici-sockets'),
);

const SWEEP_INTERVAL_MS = 1000;

/** What we know of undici's traffic to one origin, over all its dispatchers. */
export class Origin {
  readonly target: Target;
  readonly queued = new QueuedRequests();
  readonly inPool = new PoolQueue();
  /** The route of each TLS connection that has HTTP/2, or may yet agree on it. */
  readonly sessions = new Map<TLSSocket, string>();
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
    for (const socket of this.#sockets) loadSockets().retire(socket, true);
    this.#sockets.clear();
  }

  /** A connection that was dialled for another route than the latest request's is given up with the next request. */
  add(socket: Socket, route: string): void {
    this.#route = (this.#route ?? route) === route ? route : 'mixed';
    this.#sockets.add(socket);
  }

  /** Forgets the connections that have closed or have no HTTP/2. True if a session is left. */
  hasSession(): boolean {
    if (this.sessions.size === 0) return false;
    for (const socket of this.sessions.keys())
      if (socket.destroyed || (socket.alpnProtocol ?? 'h2') !== 'h2') this.sessions.delete(socket);
    return this.sessions.size > 0;
  }

  /** True if there is anything left to remember. */
  sweep(): boolean {
    for (const socket of this.#sockets) if (socket.destroyed) this.#sockets.delete(socket);
    return [this.queued.sweep(), this.inPool.sweep(), this.hasSession(), this.#sockets.size > 0].includes(
      true,
    );
  }
}

/** The origins in use. One with no request and no connection is forgotten within a second. */
export class Origins {
  readonly #byUrl = new Map<string, Origin>();
  readonly #sweeper = new Sweeper(SWEEP_INTERVAL_MS, () => this.#sweep());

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

  all(): Origin[] {
    return [...this.#byUrl.values()];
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

/**
 * The requests that are to be proxied and wait in a pool, which is full or has yet to learn whether it has HTTP/2.
 * undici tells of one only as it leaves the queue, and not at all if it fails there, so each is held weakly.
 */
class PoolQueue {
  readonly #routings = new WeakMap<object, Routing>();
  #handlers: WeakRef<object>[] = [];

  add(handler: object, routing: Routing): void {
    if (isDirect(routing)) return;
    this.#routings.set(handler, routing);
    this.#handlers.push(new WeakRef(handler));
  }

  /** The routing under which a request began, if it has just left the queue. */
  take(request: UndiciRequest): Routing | undefined {
    const handler = this.#handlers.length > 0 ? handlerOf(request) : undefined;
    const routing = handler && this.#routings.get(handler);
    if (routing) this.#routings.delete(handler);
    return routing;
  }

  /** Lets go of those that have left. True if any still waits. */
  sweep(): boolean {
    this.#handlers = this.#handlers.filter((held) => this.#routings.has(held.deref() ?? {}));
    return this.#handlers.length > 0;
  }
}
