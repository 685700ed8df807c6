import type { Agent, ClientRequest } from 'node:http';
import https from 'node:https';
import net, { type Socket } from 'node:net';
import { addressIn, dialContextOf, poolTracker, poolSuffix, whenRouted } from '../hooks/http/request-intent';
import type { DialContext } from '../sockets/dial-context';
import { isCalledFrom } from '../internals/lookup';
import type { DialOptions } from '../hooks/connect';
import { PooledSockets } from '../sockets/pooled';
import { OWN_DIAL } from '../common/own-dial';
import type { Decision } from '../routing/decision';
import { Router } from '../routing/router';
import { isSecure } from '../routing/target';
import type { Options } from '../settings/options';
import { Settings } from '../settings/settings';
import { splitOptions } from '../settings/validate';
import { Dialer } from './dial';

/** The options of `bootstrap()` and of `https.Agent`. `timeout` and `ca` count for both. */
export type AgentOptions = Options & Omit<https.AgentOptions, keyof Options>;

/** @internal A request option with which a caller that has already asked the router hands on the answer. */
export const DECISION = Symbol('proxywide.decision');

const ROUTE = Symbol('proxywide.route');

type RequestOptions = https.RequestOptions & { [ROUTE]?: DialContext; [DECISION]?: Decision };

interface AgentMethods {
  addRequest(this: Agent, request: ClientRequest, options: RequestOptions): void;
}

/** @internal */
export class RoutingAgent extends https.Agent {
  readonly #dialer: Dialer;
  readonly #pooled = new PooledSockets();
  readonly #onSocket = poolTracker(this.#pooled);

  constructor(router: Router, options: https.AgentOptions) {
    super(options);
    this.#dialer = new Dialer(router);
    Object.defineProperties(this, {
      // Without one, Node lets the agent serve either module.
      protocol: { value: undefined },
      // Node asks for this before it shows the request, so only the caller tells which module that is.
      defaultPort: { get: () => (isCalledFrom('node:https', 3) ? 443 : 80), set(): void {} },
    });
  }

  addRequest(request: ClientRequest, options: RequestOptions): void {
    const { router } = this.#dialer;
    const add = (dial: DialContext): void => {
      const tagged = { ...options, [OWN_DIAL]: true, [ROUTE]: dial };
      (https.Agent.prototype as unknown as AgentMethods).addRequest.call(this, request, tagged);
    };
    this.#pooled.check();
    const dial = dialContextOf(router, request, addressIn(options), this.#onSocket);
    if (options[DECISION]) add({ ...dial, routing: options[DECISION] });
    else whenRouted(router, request, dial, add);
  }

  override getName(options: RequestOptions = {}): string {
    const dial = options[ROUTE];
    return `${super.getName(options)}:${dial?.target.scheme}${poolSuffix(options, dial)}`;
  }

  override createConnection(options: RequestOptions): Socket {
    const dial = options[ROUTE];
    const connect = (given: DialOptions): Socket =>
      dial && isSecure(dial.target.scheme)
        ? (super.createConnection(given as https.RequestOptions) as Socket)
        : net.connect(given as net.TcpNetConnectOpts);
    if (!dial || options.socketPath) return connect(options as DialOptions);
    return this.#dialer.dial(dial, options as DialOptions, connect);
  }
}

/** @internal */
export function createAgent(all: AgentOptions = {}): https.Agent {
  const [ours, theirs] = splitOptions(all);
  // Certificates given whole replace the trust in targets, as on any Agent. A path can only be ours.
  const isWhole = [all.ca ?? ''].flat().every((ca) => typeof ca !== 'string' || ca.includes('-----BEGIN'));
  const ca = isWhole ? { ca: all.ca as https.AgentOptions['ca'] } : {};
  const timeout = all.timeout === undefined ? {} : { timeout: all.timeout };
  const router = new Router(new Settings({ ...ours, timeout: ours.timeout || undefined }));
  return new RoutingAgent(router, { keepAlive: true, ...theirs, ...ca, ...timeout });
}
