import { type BlockList, type Socket, isIP } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { hidden } from './symbols';

// Fields of a socket, from Node's `lib/net.js` and `lib/internal/tls/wrap.js`.

interface Fields {
  connecting: boolean;
  blockList?: BlockList;
  _host: string | null;
  _peername?: { address: string; family: string; port: number };
  _unrefTimer?(): void;
}

const fieldsOf = (socket: Socket): Fields => socket as unknown as Fields;

export function setConnecting(socket: Socket, connecting: boolean): void {
  fieldsOf(socket).connecting = connecting;
}

/** Sets the name or address that TLS on top of the socket verifies by default. */
export function setDialledHost(socket: Socket, host: string): void {
  fieldsOf(socket)._host = host;
}

/** Runs a `connect()` to somewhere else, after which TLS on top of the socket still verifies the host that it had. */
export function keepingDialledHost(socket: Socket, connect: () => void): void {
  const fields = fieldsOf(socket);
  const host = fields._host;
  connect();
  fields._host = host;
}

/** Sets `remoteAddress`, `remoteFamily` and `remotePort`. */
export function setPeer(socket: Socket, address: string, port: number): void {
  fieldsOf(socket)._peername = { address, family: isIP(address) === 6 ? 'IPv6' : 'IPv4', port };
}

/** Tells the socket's idle timer that there was traffic. */
export function refreshTimeout(socket: Socket): void {
  fieldsOf(socket)._unrefTimer?.();
}

/** The `blockList` that the socket was made with. */
export function blockListOf(socket: Socket): BlockList | undefined {
  return fieldsOf(socket).blockList;
}

/** Takes the `blockList` off the socket, and returns the way to put it back. */
export function suspendBlockList(socket: Socket): () => void {
  const fields = fieldsOf(socket);
  const { blockList } = fields;
  if (blockList) fields.blockList = undefined;
  return () => {
    if (blockList) fields.blockList = blockList;
  };
}

/** Whether the socket was made with `onread`. */
export function readsIntoBuffer(socket: Socket): boolean {
  return Boolean(hidden(socket, 'kBufferCb'));
}

export interface TcpOptions {
  noDelay: boolean;
  /** The arguments of `setKeepAlive()`, if it is on. */
  keepAlive?: [enable: true, ...settings: (number | undefined)[]];
  typeOfService?: number;
}

/** What the client has asked for so far. */
export function tcpOptionsOf(socket: Socket): TcpOptions {
  const fields = new Map<string | undefined, unknown>();
  for (const symbol of Object.getOwnPropertySymbols(socket))
    fields.set(symbol.description, (socket as unknown as Record<symbol, unknown>)[symbol]);
  const number = (name: string, unit = 1): number | undefined => {
    const value = fields.get(name);
    return typeof value === 'number' ? value * unit : undefined;
  };
  const settings = [
    number('kSetKeepAliveInitialDelay', 1000),
    number('kSetKeepAliveInterval', 1000),
    number('kSetKeepAliveCount'),
  ];
  return {
    noDelay: fields.get('kSetNoDelay') !== false,
    keepAlive: fields.get('kSetKeepAlive') ? [true, ...settings] : undefined,
    typeOfService: number('kSetTOS'),
  };
}

/**
 * Makes a TLS socket that has lost its handle do no TLS, since we answer in place of its peer. `tls.connect()`
 * goes on to call these methods.
 */
export function switchOffTls(socket: TLSSocket): void {
  for (const name of ['setServername', 'setSession', '_start'])
    Object.defineProperty(socket, name, { value: () => {}, writable: true, configurable: true });
}

/** Does for such a socket what Node does when a handshake has ended. */
export function announceSecure(socket: TLSSocket): void {
  for (const listener of socket.listeners('end')) {
    // It takes any end of the stream for a failed handshake.
    if (listener.name === 'onConnectEnd') socket.off('end', listener as () => void);
  }
  Object.assign(socket, { authorized: true, alpnProtocol: false, secureConnecting: false });
  socket.emit('secureConnect');
}
