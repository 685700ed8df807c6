import type { Socket, TcpNetConnectOpts } from 'node:net';
import { loadNet } from '../common/lazy';
import { hidden } from './symbols';

/** Marks the options of a connection or request that proxywide makes itself. The hooks leave those alone. */
export const OWN_DIAL: unique symbol = Symbol.for('proxywide.ownDial');

const mockGlobals = globalThis as { __MSW_INTERNAL_CONNECTION_CONTEXT?: { run<T>(dial: () => T): T } };

/**
 * Runs a dial that no socket-level mock will take.
 * nock 15 and msw 3 would otherwise treat the hop to the proxy as one more request to intercept.
 */
export function unmocked<Result>(dial: () => Result): Result {
  const context = mockGlobals.__MSW_INTERNAL_CONNECTION_CONTEXT;
  return context ? context.run(dial) : dial();
}

/** Opens a TCP connection that neither our hooks nor a mock will take. */
export function dialUnrouted(options: TcpNetConnectOpts): Socket {
  const marked = { __proto__: null, ...options, [OWN_DIAL]: true };
  return unmocked(() => loadNet().connect(marked));
}

// Marks of @mswjs/interceptors, which nock and msw are built on. Without them a mock's sockets count as real.

/** Whether the socket is one that the interceptor has made or changed. */
export function isInterceptorsSocket(socket: Socket): boolean {
  return hidden(socket, 'kPatched') === true;
}

/** Whether the interceptor has patched `http.request()`. */
export function isRequestInterceptorActive(): boolean {
  return Symbol.for('client-request-interceptor') in globalThis;
}

/** Whether the interceptor that patches `connect()` has been loaded. */
export function isSocketInterceptorLoaded(): boolean {
  return '__MSW_INTERNAL_CONNECTION_CONTEXT' in globalThis;
}
