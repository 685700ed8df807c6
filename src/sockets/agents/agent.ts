import http, { type ClientRequest } from 'node:http';
import https from 'node:https';
import net, { type Socket } from 'node:net';
import { configError } from '../../common/errors';
import { callers, includesCaller, isCalledFrom } from '../../internals/callers';
import { type AddRequest, addRequestOf } from '../../internals/http';
import { ADD_REQUEST, optionsOf } from '../../internals/ways-in';
import { OWN_DIAL } from '../../internals/mocks';
import { announce, decidesBeforePool } from '../../routing/decision';
import { Router } from '../../routing/router';
import { isSecure } from '../../routing/target';
import type { Options } from '../../settings/options';
import { Settings } from '../../settings/settings';
import { splitOptions } from '../../settings/validate';
import type { DialContext, DialOptions } from '../dial-context';
import { Dialer } from '../dialer';
import { awaitDecision } from './await-decision';
import { AgentPools } from './pools';
import { addressIn, dialContextOf } from './request-context';
import { RoutedPools } from './routed-pools';

/** The options of `bootstrap()` and of `https.Agent`. `timeout` and `ca` count for both. */
export type AgentOptions = Options & Omit<https.AgentOptions, keyof Options>;

/** One agent for `http` and `https`, which routes by its own router. */
class RoutingAgent extends https.Agent {
  readonly #router: Router;
  readonly #dialer: Dialer;
  readonly #pools = new AgentPools(this, new RoutedPools(), true);
  /** The request that is being added now. */
  #current: DialContext | undefined;

  constructor(router: Router, options: https.AgentOptions) {
    super(options);
    this.#router = router;
    this.#dialer = new Dialer(router);
    Object.defineProperties(this, {
      protocol: { get: () => protocolOf(this), set(): void {} },
      // Node asks for this before it shows the request, so only the caller tells which module that is.
      defaultPort: { get: () => (isCalledFrom('https', 3) ? 443 : 80), set(): void {} },
    });
  }

  [ADD_REQUEST](request: ClientRequest, options: https.RequestOptions): void {
    const add = (dial: DialContext): void => {
      const restore = this.#pools.admit(dial, options);
      this.#current = dial;
      try {
        (addRequestOf(https.Agent.prototype) as AddRequest).call(this, request, {
          ...options,
          [OWN_DIAL]: true,
        } as object);
      } finally {
        this.#current = undefined;
        restore?.();
      }
      if (!request.reusedSocket) this.#pools.remember(request, dial);
    };
    const dial = dialContextOf(this.#router, request, addressIn(options, optionsOf(this)));
    if (decidesBeforePool(dial.routing, dial.target))
      return awaitDecision(this.#router.settings, request, dial, add);
    if (!dial.toProxy) announce(dial.target, dial.routing);
    add(dial);
  }

  override createConnection(options: https.RequestOptions): Socket {
    const dial = this.#current ?? this.#pools.next(options) ?? this.#contextOf(options);
    const secure = isSecure(dial.target.scheme);
    const connect = (given: DialOptions): Socket =>
      secure
        ? (super.createConnection(given as https.RequestOptions) as Socket)
        : net.connect(given as net.TcpNetConnectOpts);
    if (options.socketPath) return connect(options as DialOptions);
    const onSocket = (socket: Socket, isRouted: boolean): void => this.#pools.track(socket, dial, isRouted);
    return this.#dialer.dial({ ...dial, onSocket }, secure, options as DialOptions, connect);
  }

  /** For a library that asks for a connection without a request. */
  #contextOf(options: https.RequestOptions): DialContext {
    const target = {
      ...addressIn(options),
      scheme: options.protocol === 'https:' ? 'https' : 'http',
    } as const;
    return { target, routing: this.#router.routingFor(target) };
  }
}

/**
 * An agent with no protocol may serve either module. But a request that names none takes that of its module's global
 * agent, so in that place the agent has to answer for whichever module asks. In doubt it is the encrypted one.
 */
function protocolOf(agent: http.Agent): 'http:' | 'https:' | undefined {
  if (agent !== https.globalAgent && agent !== http.globalAgent) return undefined;
  const frames = callers(3, protocolOf);
  if (includesCaller(frames, 'https')) return 'https:';
  return agent === https.globalAgent && !includesCaller(frames, 'http') ? 'https:' : 'http:';
}

/** @internal */
export function createAgent(all: AgentOptions = {}): https.Agent {
  if (!addRequestOf(https.Agent.prototype))
    throw configError(
      'createAgent()',
      "this runtime's agents lack addRequest; use createDispatcher() or bootstrap()",
    );
  const [ours, theirs] = splitOptions(all);
  // Certificates given whole replace the trust in targets, as on any Agent. A path can only be ours.
  const isWhole = [all.ca ?? ''].flat().every((ca) => typeof ca !== 'string' || ca.includes('-----BEGIN'));
  const ca = isWhole ? { ca: all.ca as https.AgentOptions['ca'] } : {};
  const timeout = all.timeout === undefined ? {} : { timeout: all.timeout };
  const router = new Router(Settings.forClient({ ...ours, timeout: ours.timeout || undefined }));
  return new RoutingAgent(router, { keepAlive: true, ...theirs, ...ca, ...timeout });
}
