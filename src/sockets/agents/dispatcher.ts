import type { Socket } from 'node:net';
import type * as undici from 'undici';
import { withRequire } from '../../common/lazy';
import type { UndiciPool, UndiciRequest } from '../../internals/undici';
import { Agent, Pool, buildConnector, dispatcherMethods } from '../../internals/undici-files';
import { type Router, routerFor } from '../../routing/router';
import { isSecure } from '../../routing/target';
import type { Options } from '../../settings/options';
import { splitOptions } from '../../settings/validate';
import { dialUnpatched } from '../dial';
import type { DialContext, DialOptions } from '../dial-context';
import { DispatcherPools, targetOfRequest } from './dispatcher-pools';

/** The options of `bootstrap()` and of undici's `Agent`. `connect` holds the TLS options for targets. */
export type DispatcherOptions = Options &
  Omit<undici.Agent.Options, 'connect' | 'factory'> & {
    connect?: Partial<undici.buildConnector.BuildOptions>;
  };

/** Fits undici's own fetch, and the global one, whose types come from another copy of undici. */
export type Dispatcher = undici.Dispatcher &
  (RequestInit extends { dispatcher?: infer Global } ? NonNullable<Global> : unknown);

type PoolOptions = Omit<DispatcherOptions, keyof Options>;
type Connector = (params: object, callback: undici.buildConnector.Callback) => Socket;

const HTTP2 = ' h2';

class RoutingDispatcher extends Agent {
  readonly #router: Router;
  readonly #options: PoolOptions;
  readonly #pools = new DispatcherPools(this, (options, handler) =>
    super.dispatch(options as never, handler),
  );

  constructor(router: Router, options: PoolOptions) {
    super({ ...options, factory: (name) => this.#makePool(String(name)) });
    this.#router = router;
    this.#options = options;
  }

  override dispatch(
    options: undici.Agent.DispatchOptions & { allowH2?: boolean },
    handler: undici.Dispatcher.DispatchHandler,
  ): boolean {
    const [router, request] = [this.#router, options as UndiciRequest];
    const target = targetOfRequest(request);
    if (!target) return super.dispatch({ ...options, origin: undefined }, handler);
    // The fetch that sends handlers of the newer kind is the one that speaks HTTP/2 by default.
    const allowH2 =
      !options.upgrade && (options.allowH2 ?? this.#options.allowH2 ?? 'onRequestStart' in handler);
    const routing = router.routingByName(target, request.servername);
    const dial = { router, target, routing, needsTunnel: options.upgrade ? 'upgrade' : undefined } as const;
    return this.#pools.dispatch(dial, request, handler, allowH2 ? HTTP2 : '');
  }

  #makePool(name: string): undici.Dispatcher {
    const options = { ...this.#options, allowH2: name.includes(HTTP2) };
    const make = (origin: string | URL, tag: () => DialContext): UndiciPool =>
      new Pool(origin, { ...options, connect: connectorOf(options, tag) }) as unknown as UndiciPool;
    return this.#pools.makePool(make) as unknown as undici.Dispatcher;
  }
}

Object.assign(RoutingDispatcher.prototype, dispatcherMethods);

/** undici's own connector, with options that hold its socket. */
function connectorOf(options: PoolOptions, tag: () => DialContext): Connector {
  let connector: Connector | undefined;
  return (params, callback) => {
    const dial = tag();
    const { scheme, host, port } = dial.target;
    const given = { timeout: options.connectTimeout ?? 0, ...options.connect, host, port } as DialOptions;
    return dialUnpatched(dial, given, isSecure(scheme), (held) => {
      // It is kept for its cache of TLS sessions.
      const connect = (connector ??= buildConnector({
        ...held,
        allowH2: options.allowH2,
      } as never) as Connector);
      // undici loads `tls` as it dials, and its parser once it has connected.
      const done: typeof callback = (...outcome) => withRequire(() => callback(...outcome));
      return withRequire(() => connect({ ...params, hostname: held.host }, done));
    });
  };
}

/** @internal */
export function createDispatcher(all: DispatcherOptions = {}): Dispatcher {
  const [ours, theirs] = splitOptions(all);
  return new RoutingDispatcher(routerFor(ours), theirs) as unknown as Dispatcher;
}
