import type { ClientHttp2Session } from 'node:http2';
import { patch } from '../common/patch';
import { socketOfSession } from '../internals/http';
import { syncImports } from '../internals/modules';
import { foreignRuntime } from '../internals/release';
import { announce } from '../routing/decision';
import { type Target, targetOfUrl } from '../routing/target';
import { DIAL_CONTEXT, type DialContext } from '../sockets/dial-context';
import { hasUselessGrpcProxy } from './compat/variables';
import { checkGrpcSocket, checkOpenSocket, mayEscape } from './last-check';
import { state } from './state';

type Options = { createConnection?: unknown; path?: string } | undefined;
type Connect = (authority: unknown, ...rest: unknown[]) => ClientHttp2Session;

/** Tags the dial of each HTTP/2 session with its route. */
export function hookHttp2(isFresh: boolean): void {
  const http2 = require('node:http2') as typeof import('node:http2');
  const { connect } = http2;
  patch<Connect>(http2, 'connect', (original) => (authority, ...rest) => {
    const { href = authority } = Object(authority) as { href?: unknown };
    if (!state.isRunning || !URL.canParse(String(href))) return original(authority, ...rest);
    const [options, listener] = typeof rest[0] === 'function' ? [undefined, rest[0]] : rest;
    if (typeof (options ?? {}) !== 'object' || (options as Options)?.path)
      return original(authority, ...rest);
    const target = targetOfUrl(new URL(String(href)));
    return openSession(target, options as Options, (given) => original(authority, given, listener));
  });
  // It has a form of its own for `util.promisify()`.
  if (http2.connect !== connect) Object.setPrototypeOf(http2.connect, connect);
  if (!isFresh) syncImports();
}

function openSession(target: Target, options: Options, open: Connect): ClientHttp2Session {
  const { router } = state;
  if (options?.createConnection) {
    const session = open(options);
    // The program dials by itself, and that is other TCP. But grpc-js does so only for want of a proxy that it can use.
    if (hasUselessGrpcProxy() && !foreignRuntime) checkGrpcSocket(router, target, socketOfSession(session));
    return session;
  }

  const dial: DialContext = { router, target, routing: router.routingFor(target), needsTunnel: 'h2' };
  announce(target, dial.routing);
  state.renewConnect();
  const session = open({ ...options, [DIAL_CONTEXT]: () => dial });
  const socket = foreignRuntime ? undefined : socketOfSession(session);
  if (socket && mayEscape(socket)) checkOpenSocket(dial, socket);
  return session;
}
