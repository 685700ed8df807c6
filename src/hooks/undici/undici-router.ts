import type { Socket } from 'node:net';
import { isRouteObserved } from '../../common/events';
import { lazy } from '../../common/lazy';
import type { Undo } from '../../common/patch';
import { setImmediate } from '../../common/timers';
import { isCalledFrom } from '../../internals/callers';
import type { UndiciRequest } from '../../internals/undici';
import { requestOfRedial, withDialOptions } from '../../internals/undici-request';
import { OWN_PROXY, type Routing, announce, isDirect } from '../../routing/decision';
import { type Target, targetOfAbsoluteForm } from '../../routing/target';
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
import { isTls } from '../../sockets/hold';
import { type Context, mayEscape, runAll } from '../context';
import { type Origin, Origins, loadSockets } from './origins';

const loadEscapes = lazy(() => require('../escapes') as typeof import('../escapes'));
const loadPools = lazy(
  () => require('../../internals/undici-pools') as typeof import('../../internals/undici-pools'),
);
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
  /** How many requests their channel has told of. */
  requestsHeard = 0;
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
  /** The request that is being dispatched now, which has been routed. */
  #dispatched: { origin: Origin; routing: Routing } | undefined;
  /** The routing under which each request began, if that is not direct. */
  readonly #began = new WeakMap<Request, Routing>();
  /** For each copy of undici, by the class of its requests: the undo of the watch on its pools. */
  readonly #copies = new Map<unknown, Undo | undefined>();

  constructor(context: Context) {
    this.#context = context;
  }

  onRequest(request: UndiciRequest): void {
    this.requestsHeard++;
    if (request.origin instanceof KeyedOrigin) request.origin = request.origin.origin;
    const origin = this.origins.get(request.origin);
    if (!origin) return;
    const isForwarded =
      typeof request.path === 'string' &&
      request.path[0] !== '/' &&
      targetOfAbsoluteForm(request.path) !== undefined;
    if (isForwarded) this.#forwarded.add(request);
    origin.queued.add(request);
    const routed = this.#dispatched?.origin === origin ? this.#dispatched.routing : undefined;
    if (!routed) this.#beforeRequest();
    if (!routed && !this.#copies.has(request.constructor)) this.#watchPools(request.constructor);
    if (isForwarded || request.method === 'CONNECT') return;
    const routing = routed ?? this.#follow(origin, request, origin.inPool.take(request));
    if (!isDirect(routing)) this.#began.set(request, routing);
  }

  /** Call for a request that was dispatched, but that the channel has not told of: its pool has queued it. */
  onQueued(options: DispatchOptions, handler: object): void {
    const origin = this.requestsHeard > 0 ? this.origins.get(options?.origin) : undefined;
    if (!origin || Object(handler) !== handler) return;
    origin.inPool.add(
      handler,
      this.#context.router.routingByName(origin.targetOf(options), options.servername),
    );
  }

  /** Whether a request that is to be proxied has no connection yet. */
  hasWaitingRequest(): boolean {
    return this.origins
      .all()
      .some(({ queued, inPool }) => inPool.sweep() || queued.some((request) => this.#began.has(request)));
  }

  /** Whether a request on an earlier connection began before `bootstrap()` too. It is then the last on that connection. */
  letsFinish(request: UndiciRequest, socket: Socket): boolean {
    // One with an absolute URL has no record of how it began.
    if (this.#began.has(request) || !request.path.startsWith('/')) return false;
    process.nextTick(loadSockets().retire, socket);
    return true;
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
    return this.#dispatching(origin, options, this.#follow(origin, options), dispatch);
  }

  /** Whether a request's usual pool may have an HTTP/2 session of another route, which takes requests while it is busy. */
  meetsOtherSession(options: DispatchOptions): boolean {
    const origin = this.origins.get(options?.origin);
    if (!origin?.hasSession()) return false;
    const { key } = this.#context.router.routingByName(origin.targetOf(options), options.servername);
    return [...origin.sessions.values()].some((route) => route !== key);
  }

  /** Routes a request of undici's own `Agent` to a pool of its route. A direct one keeps the pool that it had, if it may. */
  dispatchToOwnPool(
    agent: object,
    options: DispatchOptions,
    dispatch: (options: DispatchOptions) => boolean,
    variant?: string,
  ): boolean {
    const [origin, target] = [this.origins.get(options?.origin), targetOfDispatch(options)];
    if (!origin || !target || isProxyRequest(options.method, options.path, target)) return dispatch(options);
    this.#beforeRequest();
    return dispatchByRouting(this.#context.router, target, options.servername, (routing) => {
      const isPlain =
        isDirect(routing) &&
        isDirect(this.#context.router.routingFor(target)) &&
        !this.meetsOtherSession(options);
      if (isPlain) origin.follow(routing.key);
      if (isPlain) return this.#dispatching(origin, options, routing, () => dispatch(options));
      const keyed = {
        ...options,
        origin: new KeyedOrigin(options.origin as string, target, routing, variant),
      };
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
      return this.#dispatching(origin, options, routing, () =>
        withDialOptions(agent, { [DIAL_CONTEXT]: tag }, () => dispatch(keyed)),
      );
    });
  }

  /** Closes the routed connections, each as soon as it is idle. */
  retireAll(): void {
    this.#pooled.retireAll();
  }

  stop(): void {
    this.retireAll();
    this.origins.clear();
    for (const undo of this.#copies.values()) undo?.();
  }

  /** A pool queues a request only behind another, so the first request of an undici is in time. */
  #watchPools(requestClass: unknown): void {
    const onQueued = (options: object, handler: object): void =>
      this.onQueued(options as DispatchOptions, handler);
    this.#copies.set(requestClass, loadPools().watchPools(requestClass, onQueued));
  }

  #beforeRequest(): void {
    runAll(this.#context.beforeRequest);
    this.#pooled.check();
  }

  #follow(origin: Origin, request: Request, began?: Routing): Routing {
    const target = origin.targetOf(request);
    const routing = began ?? this.#context.router.routingByName(target, request.servername);
    // A ProxyAgent has a proxy of its own. If that is ours, the request is announced where it is taken over.
    if (isRouteObserved() && !isCalledFrom('undicisProxyAgent', 24)) announce(target, routing);
    // An upgrade may take a pooled socket too, so it must not find one of another route.
    origin.follow(routing.key);
    return routing;
  }

  #dispatching(origin: Origin, request: Request, routing: Routing, dispatch: () => boolean): boolean {
    // A streamed body, or a full pool, puts the dial off.
    if (!this.hearsDials) setImmediate(this.#awaitDial(origin, request, false, origin.target.host));
    this.#dispatched = { origin, routing };
    try {
      return dispatch();
    } finally {
      this.#dispatched = undefined;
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
    // A wait from before any dial was announced ends with the first, which has a wait of its own.
    const heardDials = this.hearsDials;
    const contextFor = (address: Address): DialContext | undefined => {
      if (address.port !== origin.target.port) return undefined;
      const named = origin.targetOf(request);
      const current = toProxy ? OWN_PROXY : router.routingByName(named, request?.servername);
      const routing = (request && this.#began.get(request)) ?? current;
      const onSocket = (socket: Socket, isRouted: boolean): void => {
        isWaiting = false;
        if (isTls(socket)) origin.sessions.set(socket, routing.key);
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
      isWaiting: () => isWaiting && this.hearsDials === heardDials,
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
