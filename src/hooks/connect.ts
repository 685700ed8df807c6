import type { Socket } from 'node:net';
import { lazy, loadNet } from '../common/lazy';
import { type Undo, patch, undoAll } from '../common/patch';
import { CONNECT_TEXT } from '../internals/http';
import { isOrdinaryNode } from '../internals/release';
import { failing, isDirect } from '../routing/decision';
import type { Address } from '../settings/host';
import { trustFailure } from '../settings/trust/contexts';
import type { DialContext, DialOptions } from '../sockets/dial-context';
import { holding, isTls } from '../sockets/hold';
import { Passthroughs } from './compat/mocks';
import type { Context } from './context';
import { addressOf, identify, isConfiguredProxy, readArguments } from './identify';

const loadFallback = lazy(() => require('./connect-fallback') as typeof import('./connect-fallback'));
const loadRoute = lazy(() => require('../sockets/route') as typeof import('../sockets/route'));
const loadTakeover = lazy(() => require('../sockets/takeover') as typeof import('../sockets/takeover'));

type Connect = (this: Socket, ...args: unknown[]) => Socket;

/** Patches `net.Socket.prototype.connect`, through which every client dials, TLS ones too. */
export function hookConnect(context: Context): Undo {
  let interceptor: Interceptor | undefined;
  const wrap = (original: Connect): Connect =>
    function (...args) {
      const { options, listeners } = readArguments(args);
      const address = addressOf(options);
      if (!address) return original.apply(this, args);
      interceptor ??= new Interceptor(context);
      return interceptor.intercept(this, address, options, (held) =>
        original.apply(this, held ? [held, ...listeners] : args),
      );
    };
  const connect = patch(loadNet().Socket.prototype, 'connect', wrap, CONNECT_TEXT);
  context.beforeRequest.push(connect.renew);
  context.interceptsDials = connect.applied;

  const isReliable = connect.applied && isOrdinaryNode;
  return undoAll([
    connect.undo,
    () => interceptor?.stop(),
    ...(isReliable ? [] : [loadFallback().hookFallbacks(context)]),
  ]);
}

/** Calls the `connect()` beneath ours: as the client called it, or with other options. */
type Proceed = (options?: DialOptions) => Socket;

/** Decides for each dial of the process whether it goes direct or is routed. */
class Interceptor {
  readonly #context: Context;
  readonly #passthroughs = new Passthroughs();

  constructor(context: Context) {
    this.#context = context;
  }

  intercept(socket: Socket, address: Address, options: DialOptions, proceed: Proceed): Socket {
    const dial = identify(this.#context, { address, options, secure: isTls(socket) }, this.#passthroughs);
    if (!dial || this.#passthroughs.defer(socket, address, dial)) return proceed();

    const finish = this.#finisherFor(socket, dial, options);
    if (finish) this.#passthroughs.hold(socket, (onLookup) => proceed(holding(options, onLookup)), finish);
    else proceed();
    dial.onSocket?.(socket, finish !== undefined);
    return socket;
  }

  stop(): void {
    this.#passthroughs.stop();
  }

  /** What finishes the connection once the socket is held. Undefined if it goes direct. */
  #finisherFor(
    socket: Socket,
    dial: DialContext,
    options: DialOptions,
  ): ((held: Socket) => void) | undefined {
    const { router, pendingRequests } = this.#context;
    if (dial.toProxy && isConfiguredProxy(router, dial.target))
      return (held) =>
        loadTakeover().takeOver(held, options, router, dial.target, (asked) => pendingRequests.find(asked));

    const failure = isTls(socket) ? trustFailure(router.settings, options) : undefined;
    const routing = failure ? failing(failure) : dial.routing;
    return isDirect(routing)
      ? undefined
      : (held): void => loadRoute().routeSocket(held, options, router, { ...dial, routing });
  }
}
