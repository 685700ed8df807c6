import type { Socket } from 'node:net';
import { hidden } from './symbols';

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
