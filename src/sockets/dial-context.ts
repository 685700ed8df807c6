import type { Socket, TcpNetConnectOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import type { OWN_DIAL } from '../internals/mocks';
import type { Routing } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, sameAddress, targetOfAbsoluteForm } from '../routing/target';
import type { Address } from '../settings/host';

/** What a connection is for. A socket does not show that, so the code that knows the request says. */
export interface DialContext {
  /** The router under which the request began. */
  readonly router: Router;
  readonly target: Target;
  readonly routing: Routing;
  /** The bytes need a tunnel even to a plain-HTTP target: an upgrade, or HTTP/2. */
  readonly needsTunnel?: 'upgrade' | 'h2';
  /** The client takes the address for a proxy. */
  readonly toProxy?: boolean;
  /** Told of the socket that is dialled for it, if we finish its connection. */
  readonly onHeld?: (socket: Socket) => void;
}

/** The tag: the key under which a dial context travels in the options that end up at `connect()`. */
export const DIAL_CONTEXT: unique symbol = Symbol.for('proxywide.dialContext');

export interface Tagged {
  /** A function, since an agent reuses the options of one request to dial for a later one. */
  [DIAL_CONTEXT]?: () => DialContext;
  [OWN_DIAL]?: boolean;
}

/** The options of `net.connect()` or `tls.connect()`. */
export type DialOptions = Partial<TcpNetConnectOpts> & ConnectionOptions & Tagged;

/** Whether a request is what a client says to a proxy: a CONNECT, or an absolute URL of another host. */
export function isProxyRequest(method: string, path: unknown, address: Address): boolean {
  if (method === 'CONNECT') return true;
  const named = typeof path === 'string' && path[0] !== '/' ? targetOfAbsoluteForm(path) : undefined;
  return named !== undefined && !sameAddress(named, address);
}

/** A copy of options with changes. It keeps their prototype: Node gives its own none, so that they inherit nothing. */
export function withOptions<Options extends object>(
  options: Options,
  changes: DialOptions,
): Options & DialOptions {
  return { __proto__: Object.getPrototypeOf(options) as object | null, ...options, ...changes };
}
