import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import { loadNet } from '../common/node-modules';
import { type Undo, patch, undoAll } from '../common/patch';
import { CONNECT_TEXT } from '../internals/connect';
import { isOrdinaryNode } from '../internals/release';
import type { Context } from './context';
import { addressOf, readArguments } from './dial-arguments';
import { Interceptor } from './interceptor';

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
