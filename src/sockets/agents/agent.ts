import http, { type ClientRequest } from 'node:http';
import https from 'node:https';
import net, { type Socket } from 'node:net';
import { type Method, override } from '../../common/patch';
import { isCalledFrom } from '../../internals/callers';
import { type AddRequest, addRequestOf } from '../../internals/http';
import { OWN_DIAL } from '../../internals/mocks';
import { ADD_REQUEST, optionsOf } from '../../internals/ways-in';
import { announce } from '../../routing/decision';
import { type Router, routerFor } from '../../routing/router';
import { isSecure, schemeOf } from '../../routing/target';
import type { Options } from '../../settings/options';
import { splitOptions } from '../../settings/validate';
import { dialUnpatched } from '../dial';
import { DIAL_CONTEXT, type DialContext, type DialOptions, addressIn, dialContextOf } from '../dial-context';
import { AgentPools, type PoolOptions } from './agent-pools';
import { DIRECT } from './generation';

/** The options of `bootstrap()` and of `https.Agent`. `timeout` and `ca` count for both. */
export type AgentOptions = Options & Omit<https.AgentOptions, keyof Options>;

/** One agent for `http` and `https`, which routes by its own router. */
class RoutingAgent extends https.Agent {
  readonly #router: Router;
  readonly #pools = new AgentPools(this, DIRECT, (name, wrap) =>
    override(this, name, wrap(Reflect.get(this, name) as Method)),
  );

  constructor(router: Router, options: https.AgentOptions) {
    super(options);
    this.#router = router;
    Object.defineProperties(this, {
      protocol: { get: () => protocolOf(this), set(): void {} },
      // Node asks for this before it shows the request, so only the caller tells which module that is.
      defaultPort: { get: () => (isCalledFrom('https', 3) ? 443 : 80), set(): void {} },
    });
  }

  [ADD_REQUEST](request: ClientRequest, options: https.RequestOptions): void {
    const dial = dialContextOf(this.#router, request, addressIn(options, optionsOf(this)));
    const addRequest = addRequestOf(https.Agent.prototype) as AddRequest;
    const enter = (): void => addRequest.call(this, request, { ...options, [OWN_DIAL]: true } as object);
    if (!dial.toProxy) announce(dial.target, dial.routing);
    // TLS and cleartext to one port are told apart as routes are.
    this.#pools.add(request, dial, enter, isSecure(dial.target.scheme) ? '' : 'clear');
  }

  override createConnection(options: PoolOptions): Socket {
    const dial = options[DIAL_CONTEXT]?.() ?? this.#contextOf(options);
    const secure = isSecure(dial.target.scheme);
    const connect = (given: DialOptions): Socket =>
      secure
        ? (super.createConnection(given as https.RequestOptions) as Socket)
        : net.connect(given as net.TcpNetConnectOpts);
    const given = options as DialOptions;
    return options.socketPath ? connect(given) : dialUnpatched(dial, given, secure, connect);
  }

  /** For a library that asks for a connection without a request. */
  #contextOf(options: https.RequestOptions): DialContext {
    const target = { ...addressIn(options), scheme: schemeOf(options.protocol === 'https:') };
    return { router: this.#router, target, routing: this.#router.routingFor(target) };
  }
}

/**
 * An agent with no protocol may serve either module. But a request that names none takes that of its module's global
 * agent, so in that place the agent has to answer for whichever module asks. In doubt it is the encrypted one.
 */
function protocolOf(agent: http.Agent): 'http:' | 'https:' | undefined {
  if (agent !== https.globalAgent && agent !== http.globalAgent) return undefined;
  if (isCalledFrom('https', 4)) return 'https:';
  return agent === https.globalAgent && !isCalledFrom('http', 4) ? 'https:' : 'http:';
}

/** @internal */
export function createAgent(all: AgentOptions = {}): https.Agent {
  const [ours, theirs] = splitOptions(all);
  // Certificates given whole replace the trust in targets, as on any Agent. A path can only be ours.
  const isWhole = [all.ca ?? ''].flat().every((ca) => typeof ca !== 'string' || ca.includes('-----BEGIN'));
  const ca = isWhole ? { ca: all.ca as https.AgentOptions['ca'] } : {};
  const timeout = all.timeout === undefined ? {} : { timeout: all.timeout };
  const router = routerFor({ ...ours, timeout: ours.timeout || undefined });
  return new RoutingAgent(router, { keepAlive: true, ...theirs, ...ca, ...timeout });
}
