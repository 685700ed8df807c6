import type { Socket } from 'node:net';
import type * as undici from 'undici';
import { noticingRequests } from '../../internals/undici-request';
import { Agent, Client, Pool, buildConnector, dispatcherMethods } from '../../internals/undici-files';
import { Router } from '../../routing/router';
import { isSecure } from '../../routing/target';
import type { Options } from '../../settings/options';
import { Settings } from '../../settings/settings';
import { splitOptions } from '../../settings/validate';
import type { DialContext, DialOptions } from '../dial-context';
import { Dialer } from '../dialer';
import { isHeld } from '../hold';
import { type DispatchOptions, KeyedOrigin, dispatchByRouting, targetOfDispatch } from './dispatch';
import { QueuedRequests } from './queued-requests';
import { RoutedPools } from './routed-pools';
import { UndiciSockets } from './undici-sockets';

/** The options of `bootstrap()` and of undici's `Agent`. `connect` holds the TLS options for targets. */
export type DispatcherOptions = Options &
  Omit<undici.Agent.Options, 'connect' | 'factory'> & {
    connect?: Partial<undici.buildConnector.BuildOptions>;
  };

/** Fits undici's own fetch, and the global one, whose types come from another copy of undici. */
export type Dispatcher = undici.Dispatcher &
  (RequestInit extends { dispatcher?: infer Global } ? NonNullable<Global> : unknown);

type Handler = undici.Dispatcher.DispatchHandler;
type PoolOptions = Omit<DispatcherOptions, keyof Options>;

class RoutedOrigin extends KeyedOrigin {
  readonly dial: DialContext;
  readonly allowH2: boolean;

  constructor(origin: string | URL, dial: DialContext, allowH2: boolean) {
    super(origin, dial.target, dial.routing, allowH2 ? 'h2' : '');
    this.dial = dial;
    this.allowH2 = allowH2;
  }
}

class RoutingDispatcher extends Agent {
  readonly #router: Router;
  readonly #allowH2: boolean | undefined;
  readonly #pooled = new RoutedPools();
  readonly #sockets = new UndiciSockets();

  constructor(router: Router, options: PoolOptions) {
    const dialer = new Dialer(router);
    super({ ...options, factory: (origin) => routedPool(dialer, origin as RoutedOrigin, options) });
    this.#router = router;
    this.#allowH2 = options.allowH2;
  }

  override dispatch(
    options: undici.Agent.DispatchOptions & { allowH2?: boolean },
    handler: Handler,
  ): boolean {
    const target = targetOfDispatch(options as DispatchOptions);
    if (!target) return super.dispatch({ ...options, origin: undefined }, handler);
    this.#pooled.check();
    // The fetch that sends handlers of the newer kind is the one that speaks HTTP/2 by default.
    const allowH2 = !options.upgrade && (options.allowH2 ?? this.#allowH2 ?? 'onRequestStart' in handler);
    const onSocket = (socket: Socket, isRouted: boolean): void => {
      if (isRouted) this.#pooled.add(this.#sockets.add(socket));
    };
    return dispatchByRouting(this.#router, target, (options as DispatchOptions).servername, (routing) => {
      const dial: DialContext = {
        target,
        routing,
        needsTunnel: options.upgrade ? 'upgrade' : undefined,
        onSocket,
      };
      return super.dispatch(
        { ...options, origin: new RoutedOrigin(options.origin as string, dial, allowH2) },
        handler,
      );
    });
  }
}

Object.assign(RoutingDispatcher.prototype, dispatcherMethods);

function routedPool(
  dialer: Dialer,
  { origin, dial, allowH2 }: RoutedOrigin,
  options: PoolOptions,
): undici.Dispatcher {
  const { host, port } = dial.target;
  const given = { timeout: options.connectTimeout ?? 0, ...options.connect, host, port } as DialOptions;
  let connector: ((params: object, callback: undici.buildConnector.Callback) => Socket) | undefined;

  const factory = (): undici.Client => {
    const queued = new QueuedRequests();
    const connect: undici.buildConnector.connector = (params, callback) => {
      const socket = dialer.dial(dial, isSecure(dial.target.scheme), given, (held) => {
        connector ??= buildConnector({
          ...held,
          allowH2,
        } as undici.buildConnector.BuildOptions) as unknown as NonNullable<typeof connector>;
        return connector({ ...params, hostname: held.host }, callback);
      });
      if (isHeld(socket)) queued.dialled(socket);
    };
    const client = new Client(origin, { ...options, allowH2, connect });
    const dispatch = client.dispatch.bind(client);
    client.dispatch = (request, handler): boolean => {
      const send = (): boolean => dispatch({ ...request, origin }, handler);
      queued.sweep();
      return client.stats.connected ? send() : noticingRequests((made) => queued.add(made), send);
    };
    return client;
  };
  return new Pool(origin, { ...options, connect: undefined, allowH2, factory });
}

/** @internal */
export function createDispatcher(all: DispatcherOptions = {}): Dispatcher {
  const [ours, theirs] = splitOptions(all);
  return new RoutingDispatcher(new Router(Settings.forClient(ours)), theirs) as unknown as Dispatcher;
}
