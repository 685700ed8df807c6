import type { Socket } from 'node:net';
import { lazy, loadNet } from '../common/lazy';
import { type Undo, patch, undoAll } from '../common/patch';
import { CONNECT_TEXT } from '../internals/http';
import { isOrdinaryNode } from '../internals/release';
import type { Address } from '../settings/host';
import type { DialOptions } from '../sockets/dial-context';
import { finisherFor, reportDirect } from '../sockets/finisher';
import { holding, isTls } from '../sockets/hold';
import { Passthroughs } from './compat/mocks';
import type { Context } from './context';
import { LEFT_ALONE, addressOf, identify, isConfiguredProxy, readArguments } from './identify';

const loadFallback = lazy(() => require('./connect-fallback') as typeof import('./connect-fallback'));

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
  const { prototype } = context.firstStage?.Socket ?? loadNet().Socket;
  const connect = patch(prototype, 'connect', wrap, CONNECT_TEXT);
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
    const { router, pendingRequests } = this.#context;
    const secure = isTls(socket);
    const dial = identify(this.#context, { address, options, secure, socket }, this.#passthroughs);
    if (!dial) {
      this.#context.leftAlone.set(socket, address);
      reportDirect(router, socket, { target: { ...address, scheme: 'tcp' }, routing: LEFT_ALONE });
    }
    if (!dial || this.#passthroughs.defer(socket, address, dial)) return proceed();

    const finish = finisherFor(router, {
      context: dial,
      options,
      secure,
      takesOver: dial.toProxy === true && isConfiguredProxy(router, dial.target),
      findRequest: (asked, taken) => pendingRequests.find(asked, asked.host, taken),
    });
    if (finish) this.#passthroughs.hold(socket, (onLookup) => proceed(holding(options, onLookup)), finish);
    else {
      proceed();
      reportDirect(router, socket, dial);
    }
    dial.onSocket?.(socket, finish !== undefined);
    return socket;
  }

  stop(): void {
    this.#passthroughs.stop();
  }
}
