import type { Socket } from 'node:net';
import { isRouteObserved } from '../../common/events';
import { lazy } from '../../common/lazy';
import { Sweeper, setImmediate } from '../../common/timers';
import { isCalledFrom } from '../../internals/callers';
import type { UndiciRequest } from '../../internals/undici';
import { requestOfRedial, withDialOptions } from '../../internals/undici-request';
import { OWN_PROXY, type Routing, announce, isDirect } from '../../routing/decision';
import { type Target, isSecure, schemeOf, targetOfAbsoluteForm, targetOfUrl } from '../../routing/target';
import type { Address } from '../../settings/host';
import {
  type DispatchOptions,
  KeyedOrigin,
  dispatchByRouting,
  targetOfDispatch,
} from '../../sockets/agents/dispatch';
import { QueuedRequests } from '../../sockets/agents/queued-requests';
import { RoutedPools } from '../../sockets/agents/routed-pools';
import { DIAL_CONTEXT, type DialContext, isProxyRequest } from '../../sockets/dial-context';
import { type Context, mayEscape, runAll } from '../context';

const loadSockets = lazy(
  () =>
    require('../../sockets/agents/undici-sockets') as typeof import('../../sockets/agents/undici-sockets'),
);
const loadEscapes = lazy(() => require('../escapes') as typeof import('../escapes'));
const loadTimeout = lazy(() => require('./connect-timeout') as typeof import('./connect-timeout'));

/** What undici publishes before a dial, and when it has ended. */
export interface DialMessage {
  connectParams: { protocol: string; host: string; hostname: string; servername?: string | null };
  connector: object;
  socket?: Socket;
}

type Request = Pick<DispatchOptions, 'method' | 'path' | 'upgrade' | 'servername'>;

/** Routes the requests and dials of every undici, as the global dispatcher or the channels tell of them. */
export class UndiciRouter {
  readonly origins = new Origins();
  /** The channel for requests has been heard from. */
  hearsRequests = false;
  /** The channel for dials has been heard from. */
  hearsDials = false;
  /** The connections whose dial began after `bootstrap()`. */
  readonly seenSockets = new WeakSet<Socket>();
  /** The connections that a connector has made to an address of its own choice, and that address. */
  readonly unseenDials = new WeakMap<Socket, Address>();
  readonly #context: Context;
  /** Those of proxy agents that forward, which leave the target as the request's origin and dial another. */
  readonly #forwarded = new QueuedRequests();
  readonly #pooled = new RoutedPools();
  readonly #sockets = lazy(() => new (loadSockets().UndiciSockets)());
  /** The ways to stop waiting for each connector's dials, oldest first. */
  readonly #dials = new WeakMap<object, (() => boolean)[]>();
  #stopLatest: (() => boolean) | undefined;
  /** The request that is being dispatched now has been routed. */
  #isDispatching = false;
  /** The routing under which each request began, if that is not direct. */
  readonly #began = new WeakMap<Request, Routing>();

  constructor(context: Context) {
    this.#context = context;
  }

  onRequest(request: UndiciRequest): void {
    this.hearsRequests = true;
    if (request.origin instanceof KeyedOrigin) request.origin = request.origin.origin;
    const origin = this.origins.get(request.origin);
    if (!origin) return;
    const isForwarded =
      typeof request.path === 'string' &&
      request.path[0] !== '/' &&
      targetOfAbsoluteForm(request.path) !== undefined;
    if (isForwarded) this.#forwarded.add(request);
    origin.queued.add(request);
    if (this.#isDispatching) return;
    this.#beforeRequest();
    if (isForwarded || request.method === 'CONNECT') return;
    const routing = this.#follow(origin, request);
    if (!isDirect(routing)) this.#began.set(request, routing);
  }

  /** Whether a request that is to be proxied has no connection yet. */
  hasWaitingRequest(): boolean {
    return this.origins.all().some(({ queued }) => queued.some((request) => this.#began.has(request)));
  }

  onDial({ connectParams: { protocol, host, hostname, servername }, connector }: DialMessage): void {
    this.hearsDials = true;
    const origin = this.origins.get(`${protocol}//${host}`);
    if (!origin) return;
    const request = requestOfRedial(connector) ?? origin.queued.latest;
    const toProxy = request
      ? isProxyRequest(request.method, request.path, origin.target)
      : this.#forwarded.latest !== undefined;
    const stop = this.#awaitDial(origin, request, toProxy, hostname, servername ?? undefined);
    this.#stopLatest = stop;
    if (!this.#dials.get(connector)?.push(stop)) this.#dials.set(connector, [stop]);
  }

  /** True if the connection needs the last check: a connector of the program's own has dialled it unseen. */
  onDialEnd({ connector, socket }: DialMessage): boolean {
    const wasElsewhere = this.#dials.get(connector)?.shift()?.();
    if (!socket || !wasElsewhere || !this.#context.interceptsDials) return false;
    // Such a connector may as well have dialled a proxy, or made a mock.
    const dialled = mayEscape(this.#context, socket)
      ? loadEscapes().unusedDial(this.#context, socket)
      : undefined;
    if (dialled) this.unseenDials.set(socket, dialled);
    else this.seenSockets.add(socket);
    return dialled !== undefined;
  }

  /** Routes a request of the global dispatcher without the channels' help. */
  dispatch(options: DispatchOptions, dispatch: () => boolean): boolean {
    const origin = this.origins.get(options?.origin);
    if (!origin || isProxyRequest(options.method, options.path, origin.target)) return dispatch();
    this.#beforeRequest();
    this.#follow(origin, options);
    return this.#dispatching(origin, options, dispatch);
  }

  /** Routes a request of undici's own `Agent` to a pool of its route. A direct one keeps the pool that it had. */
  dispatchToOwnPool(
    agent: object,
    options: DispatchOptions,
    dispatch: (options: DispatchOptions) => boolean,
  ): boolean {
    const [origin, target] = [this.origins.get(options?.origin), targetOfDispatch(options)];
    if (!origin || !target || isProxyRequest(options.method, options.path, target)) return dispatch(options);
    this.#beforeRequest();
    return dispatchByRouting(this.#context.router, target, options.servername, (routing) => {
      const isPlain = isDirect(routing) && isDirect(this.#context.router.routingFor(target));
      if (isPlain) origin.follow(routing.key);
      if (isPlain) return this.#dispatching(origin, options, () => dispatch(options));
      const keyed = { ...options, origin: new KeyedOrigin(options.origin as string, target, routing) };
      const tag = (): DialContext => {
        // This dial has been announced too, and no other may be taken for it.
        this.#stopLatest?.();
        const latest = this.origins.get(options.origin) as Origin;
        const onSocket = (socket: Socket, isRouted: boolean): void => this.#track(latest, socket, isRouted);
        const path = latest.queued.latest?.path;
        return {
          target: { ...target, path },
          routing,
          needsTunnel: options.upgrade ? 'upgrade' : undefined,
          onSocket,
        };
      };
      return this.#dispatching(origin, options, () =>
        withDialOptions(agent, { [DIAL_CONTEXT]: tag }, () => dispatch(keyed)),
      );
    });
  }

  /** Closes the routed connections, each as soon as it is idle. */
  retireAll(): void {
    this.#pooled.retireAll();
  }

  #beforeRequest(): void {
    runAll(this.#context.beforeRequest);
    this.#pooled.check();
  }

  #follow(origin: Origin, request: Request): Routing {
    const target = origin.targetOf(request);
    const routing = this.#context.router.routingByName(target, request.servername);
    // A ProxyAgent has a proxy of its own. If that is ours, the request is announced where it is taken over.
    if (isRouteObserved() && !isCalledFrom('undicisProxyAgent', 24)) announce(target, routing);
    // An upgrade may take a pooled socket too, so it must not find one of another route.
    origin.follow(routing.key);
    return routing;
  }

  #dispatching(origin: Origin, request: Request, dispatch: () => boolean): boolean {
    // A streamed body, or a full pool, puts the dial off.
    const stop = this.hearsDials ? undefined : this.#awaitDial(origin, request, false, origin.target.host);
    if (stop) setImmediate(stop);
    this.#isDispatching = true;
    try {
      return dispatch();
    } finally {
      this.#isDispatching = false;
      if (this.hearsDials) stop?.();
    }
  }

  /** Says what the next dial to the origin is for, and returns the way to stop waiting, which is true if none came. */
  #awaitDial(
    origin: Origin,
    request: Request | undefined,
    toProxy: boolean,
    hostname: string,
    servername?: string,
  ): () => boolean {
    const { router, pendingRequests, beforeDial } = this.#context;
    let isWaiting = true;
    const contextFor = (address: Address): DialContext | undefined => {
      if (address.port !== origin.target.port) return undefined;
      const named = origin.targetOf(request);
      const current = toProxy ? OWN_PROXY : router.routingByName(named, request?.servername);
      const routing = (request && this.#began.get(request)) ?? current;
      const onSocket = (socket: Socket, isRouted: boolean): void => {
        isWaiting = false;
        // A connection on a former route serves this request alone, so that no later one takes it.
        if (routing.key === current.key) origin.add(socket, routing.key);
        else loadSockets().retire(socket, true);
        this.#track(origin, socket, isRouted);
      };
      // With a server name, undici dials that name and answers the look-up itself.
      const target: Target = address.host === servername ? named : { ...named, ...address };
      return { target, routing, toProxy, needsTunnel: request?.upgrade ? 'upgrade' : undefined, onSocket };
    };
    runAll(beforeDial);
    pendingRequests.add({
      hosts: servername ? [hostname, servername] : [hostname],
      isWaiting: () => isWaiting,
      contextFor,
    });
    return () => {
      const wasWaiting = isWaiting;
      isWaiting = false;
      return wasWaiting;
    };
  }

  #track(origin: Origin, socket: Socket, isRouted: boolean): void {
    this.seenSockets.add(socket);
    if (!isRouted) return;
    this.#pooled.add(this.#sockets().add(socket));
    if (!socket.connecting) return;
    loadTimeout().outwaitDefaultTimeout(socket);
    origin.queued.dialled(socket);
  }
}

const SWEEP_INTERVAL_MS = 1000;

/** What we know of undici's traffic to one origin, over all its dispatchers. */
class Origin {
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
    for (const socket of this.#sockets) loadSockets().retire(socket, true);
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
