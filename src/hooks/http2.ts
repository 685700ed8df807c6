import type { ClientHttp2Session } from 'node:http2';
import { patch } from '../common/patch';
import { socketOfSession } from '../internals/http';
import { syncImports } from '../internals/modules';
import { foreignRuntime } from '../internals/release';
import { announce } from '../routing/decision';
import { targetOfUrl } from '../routing/target';
import { DIAL_CONTEXT, type DialContext } from '../sockets/dial-context';
import { hasUselessGrpcProxy } from './compat/variables';
import { checkGrpcSocket, checkOpenSocket, mayEscape } from './last-check';
import { state } from './state';

type Connect = (authority: unknown, ...rest: unknown[]) => ClientHttp2Session;
type Options = { createConnection?: unknown; path?: string } | undefined;

/** Tags the dial of each HTTP/2 session with its route. */
export function hookHttp2(isFresh: boolean): void {
  const http2 = require('node:http2') as typeof import('node:http2');
  const { connect } = http2;
  const wrap =
    (original: Connect): Connect =>
    (authority, ...rest) => {
      const { href = authority } = Object(authority) as { href?: unknown };
      if (!state.isRunning || !URL.canParse(String(href))) return original(authority, ...rest);
      const [options, listener] = (typeof rest[0] === 'function' ? [undefined, rest[0]] : rest) as [
        Options,
        unknown,
      ];
      if (typeof (options ?? {}) !== 'object' || options?.path) return original(authority, ...rest);
      return openSession(new URL(String(href)), options, (given) => original(authority, given, listener));
    };
  patch(http2, 'connect', wrap);
  // It has a form of its own for `util.promisify()`.
  if (http2.connect !== connect) Object.setPrototypeOf(http2.connect, connect);
  if (!isFresh) syncImports();
}

function openSession(
  url: URL,
  options: Options,
  open: (options?: object) => ClientHttp2Session,
): ClientHttp2Session {
  const { router } = state;
  const target = targetOfUrl(url);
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
