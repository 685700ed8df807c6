import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { isRouteObserved } from '../../common/events';
import { lazy, loadHttp, loadHttps, loadNet } from '../../common/lazy';
import { type Undo, patch, undoAll } from '../../common/patch';
import { Sweeper } from '../../common/timers';
import {
  ADD_REQUEST_TEXT,
  type AddRequest,
  entersNodesAgent,
  hasBuiltInProxy,
  poolsAsNodeDoes,
} from '../../internals/http';
import { ADD_REQUEST, optionsOf } from '../../internals/ways-in';
import { OWN_DIAL } from '../../internals/mocks';
import { isTestedRelease } from '../../internals/release';
import { OWN_PROXY, announce, decidesBeforePool, direct, isDirect } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { schemeOf } from '../../routing/target';
import type { AgentPools } from '../../sockets/agents/pools';
import { addressIn, dialContextOf } from '../../sockets/agents/request-context';
import { RoutedPools } from '../../sockets/agents/routed-pools';
import {
  DIAL_CONTEXT,
  type DialContext,
  type DialOptions,
  type Tagged,
  withOptions,
} from '../../sockets/dial-context';
import { hasOwnProxyEnv } from '../compat/built-in-proxy';
import { isMockFacade } from '../compat/mocks';
import { type Context, runAll } from '../context';
import { addressOf, contextAt } from '../identify';
import { proxyOf, watchDial } from './client-request';

const loadAwaitDecision = lazy(
  () =>
    require('../../sockets/agents/await-decision') as typeof import('../../sockets/agents/await-decision'),
);
const loadPools = lazy(
  () => require('../../sockets/agents/pools') as typeof import('../../sockets/agents/pools'),
);
const loadDialer = lazy(() => require('../../sockets/dialer') as typeof import('../../sockets/dialer'));

const SWEEP_INTERVAL_MS = 500;
const BEFORE_BOOTSTRAP = direct('the request was made before bootstrap()');

type AgentModule = { Agent: { prototype: object }; globalAgent: Agent };
type GetName = (this: Agent, options?: RequestOptions) => string;

/**
 * The first layer for `http` and `https`: patches `createConnection()` of the global agents, and with it that of
 * every agent of their classes. Each stays the caller's own, with its pools and its TLS options.
 */
export function hookAgents(context: Context, http: AgentModule): Undo {
  const undos: Undo[] = [];
  const ours = new Set<unknown>();
  const agents = new AgentRouter(context, ours);

  /** Returns what took the patch: the class, or where that is frozen, the global agent alone. */
  const patchAgents = <Fn extends (...args: never[]) => unknown>(
    module: AgentModule,
    name: string,
    wrap: (original: Fn) => Fn,
  ): object | undefined =>
    [module.Agent.prototype, module.globalAgent].find((owner) => {
      const { applied, undo } = patch(owner, name, wrap);
      return applied && undos.push(undo);
    });
  const patchDials = (module: AgentModule, secure: boolean): void => {
    const wrap = (original: CreateConnection): CreateConnection =>
      function (...args) {
        return agents.connect(this, secure, original, args);
      };
    const owner = patchAgents(module, 'createConnection', wrap);
    if (owner) ours.add((owner as Agent).createConnection);
  };
  let hasHttps = false;
  const patchHttps = (): void => {
    hasHttps = true;
    patchDials(loadHttps(), true);
  };

  const wrap = (original: AddRequest): AddRequest =>
    function (request, options, port, localAddress) {
      // By now the program has loaded the module.
      if (!hasHttps && (this as { protocol?: string }).protocol === 'https:') patchHttps();
      if (!agents.add(this, original, request, options))
        original.call(this, request, options, port, localAddress);
    };
  patchDials(http, false);
  const addRequest = patch(http.Agent.prototype, ADD_REQUEST, wrap, ADD_REQUEST_TEXT);
  undos.push(addRequest.undo);
  context.beforeRequest.push(addRequest.renew);

  context.seesAgentRequests = addRequest.applied && (isTestedRelease || agents.seesRequests());
  if (!context.seesAgentRequests) {
    // An agent asks for the name of its pool before it takes a socket from it.
    const wrapName = (original: GetName): GetName =>
      function (options) {
        if (options) agents.checkPool(this, options);
        return original.call(this, options);
      };
    if (!hasHttps) patchHttps();
    if (patchAgents(http, 'getName', wrapName) !== http.Agent.prototype)
      patchAgents(loadHttps(), 'getName', wrapName);
  }
  context.hasWaitingRequest.push(() => agents.sweepWaiting());
  context.afterConfigure.push(() => agents.retireAll());
  undos.push(() => agents.retireAll());
  return undoAll(undos);
}

type CreateConnection = (this: Agent, ...args: unknown[]) => Socket | undefined;

/** Routes the requests that enter Node's agents, and the connections that the agents make for them. */
class AgentRouter {
  readonly #context: Context;
  /** Our own `createConnection` functions. */
  readonly #ours: ReadonlySet<unknown>;
  readonly #pooled = new RoutedPools();
  readonly #pools = new WeakMap<Agent, AgentPools>();
  /** The agent that is taking a request now, and what for. */
  #agent: Agent | undefined;
  #dial: DialContext | undefined;
  /** The last agent that was found to dial through us, and its `createConnection` then. */
  #plainAgent: Agent | undefined;
  #plainMethod: unknown;
  #sawOwnRequest = false;
  /** The requests that are to be proxied and have no socket yet. */
  readonly #waiting = new Set<ClientRequest>();
  readonly #sweeper = new Sweeper(SWEEP_INTERVAL_MS, () => this.sweepWaiting());
  readonly #dialers = new WeakMap<Router, import('../../sockets/dialer').Dialer>();

  constructor(context: Context, ours: ReadonlySet<unknown>) {
    this.#ours = ours;
    this.#context = context;
  }

  /** Hands a request to its agent by `addRequest`. False if the request is not ours to route. */
  add(
    agent: Agent,
    addRequest: AddRequest,
    request: ClientRequest,
    options: RequestOptions & Tagged,
  ): boolean {
    const own = optionsOf(agent);
    if (typeof options !== 'object' || !options || options.socketPath || own?.socketPath) return false;
    if (options[OWN_DIAL]) {
      this.#sawOwnRequest = true;
      return false;
    }

    const { router } = this.#context;
    const hasOwnProxy = agent !== this.#plainAgent && hasOwnProxyEnv(agent);
    const dial = dialContextOf(router, request, addressIn(options, own), hasOwnProxy);
    if (decidesBeforePool(dial.routing, dial.target) && poolsAsNodeDoes(agent)) {
      loadAwaitDecision().awaitDecision(router.settings, request, dial, (decided) =>
        this.#enter(agent, addRequest, request, options, decided),
      );
    } else {
      // If an agent's own proxy is ours, its request is announced where it is taken over.
      if (isRouteObserved() && !dial.toProxy && !proxyOf(agent)) announce(dial.target, dial.routing, request);
      this.#enter(agent, addRequest, request, options, dial);
    }
    // An object that only resembles a request has no such field.
    if (!request.reusedSocket && request.socket === null && !isDirect(dial.routing)) {
      this.#waiting.add(request);
      this.#sweeper.start();
    }
    return true;
  }

  /** Forgets the requests that have got a socket or have ended. True if any still waits. */
  sweepWaiting(): boolean {
    for (const request of this.#waiting)
      if (request.socket || request.destroyed) this.#waiting.delete(request);
    return this.#waiting.size > 0;
  }

  /** Makes the agent's connection by `createConnection`, on the route of the request that it is for. */
  connect(
    agent: Agent,
    secure: boolean,
    createConnection: CreateConnection,
    args: unknown[],
  ): Socket | undefined {
    const [options, ...rest] = args as [DialOptions & RequestOptions];
    const address =
      typeof options === 'object' && options && !options.socket ? addressOf(options) : undefined;
    if (!address || hasBuiltInProxy(agent)) return createConnection.apply(agent, args);

    runAll(this.#context.beforeRequest);
    if (secure) runAll(this.#context.beforeDial);
    const dial = this.#tracked(agent, this.#contextOfDial(agent, secure, options));
    const connect = (given: DialOptions): Socket => createConnection.call(agent, given, ...rest) as Socket;
    if (this.#context.interceptsDials) {
      let wasIntercepted = false;
      const socket = connect(withOptions(options, { [DIAL_CONTEXT]: () => ((wasIntercepted = true), dial) }));
      // It is the mock's façade that sits in the pool, whatever connection it goes on to use.
      if (socket instanceof loadNet().Socket && isMockFacade(socket))
        dial.onSocket?.(socket, !isDirect(dial.routing));
      if (wasIntercepted || isDirect(dial.routing) || !isDialling(socket)) return socket;
      // Something has taken our patch of the socket away, and this one would go direct.
      socket.on('error', () => {}).destroy();
    }
    const { router } = this.#context;
    const dialer = this.#dialers.get(router) ?? new (loadDialer().Dialer)(router);
    this.#dialers.set(router, dialer);
    return dialer.dial(contextAt(this.#context, dial, address), secure, options, connect);
  }

  /** Keeps a request from the pooled sockets of another route, where the request itself cannot be seen. */
  checkPool(agent: Agent, options: RequestOptions & Tagged): void {
    if (options[OWN_DIAL] || options.socketPath || this.#agent === agent) return;
    this.#agent = agent;
    try {
      const secure = (agent as { protocol?: string }).protocol === 'https:';
      this.#poolsOf(agent).admit(this.#contextOfOptions(secure, options), options, false);
    } finally {
      this.#agent = undefined;
    }
  }

  /** Tries whether a request reaches {@link add}, with one that never dials. */
  seesRequests(): boolean {
    const http = loadHttp();
    const options = {
      host: 'trial.invalid',
      agent: new http.Agent(),
      lookup: (): void => {},
      [OWN_DIAL]: true,
    };
    new http.ClientRequest(options).on('error', () => {}).destroy();
    options.agent.destroy();
    return this.#sawOwnRequest;
  }

  retireAll(): void {
    this.#pooled.retireAll();
  }

  #enter(
    agent: Agent,
    addRequest: AddRequest,
    request: ClientRequest,
    options: RequestOptions,
    dial: DialContext,
  ): void {
    const pools = this.#poolsOf(agent);
    const restore = pools.admit(dial, options);
    const given = this.#dialsThroughUs(agent) ? options : this.#follow(agent, request, options, dial);
    const outerAgent = this.#agent;
    const outerDial = this.#dial;
    this.#agent = agent;
    this.#dial = dial;
    try {
      addRequest.call(agent, request, given);
    } finally {
      this.#agent = outerAgent;
      this.#dial = outerDial;
      restore?.();
    }
    if (!request.reusedSocket) pools.remember(request, dial);
  }

  /** Whether the agent makes each connection by calling {@link connect} itself, as Node's own classes do. */
  #dialsThroughUs(agent: Agent): boolean {
    if (agent === this.#plainAgent && agent.createConnection === this.#plainMethod) return true;
    const isPlain =
      this.#ours.has(agent.createConnection) && poolsAsNodeDoes(agent) && !hasBuiltInProxy(agent);
    if (isPlain) [this.#plainAgent, this.#plainMethod] = [agent, agent.createConnection];
    return isPlain;
  }

  /** Follows a request into an agent that dials in its own way: it may pass the options on, or dial a proxy. */
  #follow(
    agent: Agent,
    request: ClientRequest,
    options: RequestOptions,
    dial: DialContext,
  ): RequestOptions & Tagged {
    if (dial.target.scheme !== 'http') runAll(this.#context.beforeDial);
    watchDial(this.#context, request, dial);
    const tag = (): DialContext => {
      const isServed = request.socket || request.destroyed;
      return this.#tracked(
        agent,
        (isServed && this.#poolsOf(agent).next({ ...options, ...optionsOf(agent) })) || dial,
      );
    };
    return withOptions(options, { [DIAL_CONTEXT]: tag });
  }

  #contextOfDial(agent: Agent, secure: boolean, options: DialOptions & RequestOptions): DialContext {
    if (this.#agent === agent && this.#dial) return this.#dial;
    if (this.#poolsOf(agent).isNextFromBefore(options))
      return { target: this.#contextOfOptions(secure, options).target, routing: BEFORE_BOOTSTRAP };
    // An agent that dials late has been followed, and one that dials for its queue names the pool.
    const known =
      this.#poolsOf(agent).next(options) ??
      options[DIAL_CONTEXT]?.() ??
      this.#context.pendingRequests.find(addressIn(options))?.dial;
    if (known) return known;
    const dial = this.#contextOfOptions(secure, options);
    announce(dial.target, dial.routing);
    return dial;
  }

  #contextOfOptions(secure: boolean, options: RequestOptions): DialContext {
    const upgrade = Object.entries(options.headers ?? {}).find(([name]) => /^upgrade$/i.test(name))?.[1];
    const target = { ...addressIn(options), scheme: schemeOf(secure, upgrade) };
    const { router } = this.#context;
    if (options.method?.toUpperCase() === 'CONNECT' || router.proxyAt(target))
      return { target, routing: OWN_PROXY, toProxy: true };
    return {
      target,
      routing: router.routingFor(target),
      needsTunnel: upgrade === undefined ? undefined : 'upgrade',
    };
  }

  #tracked(agent: Agent, dial: DialContext): DialContext {
    return { ...dial, onSocket: (socket, isRouted) => this.#poolsOf(agent).track(socket, dial, isRouted) };
  }

  #poolsOf(agent: Agent): AgentPools {
    let pools = this.#pools.get(agent);
    if (pools) return pools;
    pools = new (loadPools().AgentPools)(agent, this.#pooled);
    this.#pools.set(agent, pools);
    // Any request since `bootstrap()` would have brought us here sooner.
    if (this.#context.seesAgentRequests && entersNodesAgent(agent)) pools.noteQueueAsFromBefore();
    return pools;
  }
}

/** Whether it is a real socket on its way to a peer, and no mock's. */
function isDialling(socket: unknown): socket is Socket {
  return socket instanceof loadNet().Socket && socket.connecting && !isMockFacade(socket);
}
