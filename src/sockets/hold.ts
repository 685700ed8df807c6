import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { reportError } from '../common/events';
import { loadNet } from '../common/lazy';
import { setImmediate } from '../common/timers';
import { OWN_DIAL, unmocked } from '../internals/mocks';
import { type DialOptions, withOptions } from './dial-context';

// A held socket is one that the client has, `connecting`, while its route is opened on another.

/** The client's own `host` and `lookup`, by the look-up that {@link holding} put in their place. */
const replaced = new WeakMap<object, DialOptions>();

/** The sockets that we are to connect. Each is held for as long as it is `connecting`. */
export const heldSockets = new WeakSet<Socket>();

/**
 * Options with which `connect()` holds a socket: it asks a look-up that never answers. An address would skip
 * the look-up, so it is spelled as a name that URLs read as the same.
 */
export function holding(options: DialOptions, onLookup?: () => void): DialOptions {
  const host = options.host || 'localhost';
  const family = loadNet().isIP(host);
  // Node is left to refuse a `lookup` that is no function.
  if (family === 0 && options.lookup != null && typeof options.lookup !== 'function') return options;
  const lookup = (): void => onLookup?.();
  replaced.set(lookup, { host, lookup: options.lookup });
  return withOptions(options, {
    host: family === 4 ? `${host}.` : family === 6 ? `[${host}]` : host,
    lookup,
  });
}

/** Options as they were before {@link holding}. A mock beneath our patch copies them for a connection of its own. */
export function beforeHolding(options: DialOptions): DialOptions {
  const own = options.lookup && replaced.get(options.lookup);
  return own ? withOptions(options, own) : options;
}

export function isHeld(socket: Socket): boolean {
  return socket.connecting && heldSockets.has(socket);
}

/** Ends the hold by letting Node connect the socket after all, as these options say. */
export function connectHeld(socket: Socket, options: DialOptions): void {
  heldSockets.delete(socket);
  unmocked(() => socket.connect(withOptions(options, { [OWN_DIAL]: true }) as never));
}

/** Fails a socket. While it is held, that is not in this turn: the client may have yet to listen for errors. */
export function failSocket(socket: Socket, error: unknown): void {
  if (socket.destroyed) return;
  reportError(error);
  if (socket.connecting) setImmediate(() => socket.destroy(error as Error | undefined));
  else socket.destroy(error as Error | undefined);
}

export function isTls(socket: Socket): socket is TLSSocket {
  return (socket as Partial<TLSSocket>).encrypted === true;
}
