// Fields of a socket, from Node's `lib/net.js` and `lib/internal/tls/wrap.js`.
import { type BlockList, type Socket, isIP } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { override } from '../common/patch';
import { setImmediate } from '../common/timers';

interface Fields {
  connecting: boolean;
  blockList?: BlockList;
  _host: string | null;
  _peername?: { address: string; family: string; port: number };
  _unrefTimer?(): void;
  setKeepAlive(...settings: unknown[]): unknown;
  setTypeOfService?(value: number): unknown;
}

const fieldsOf = (socket: Socket): Fields => socket as unknown as Fields;

/** Does what Node does when a connection is made. */
export function announceConnected(socket: Socket): void {
  if (socket.destroyed) return;
  fieldsOf(socket).connecting = false;
  refreshTimeout(socket);
  socket.emit('connect');
  socket.emit('ready');
  if (!socket.isPaused()) socket.read(0);
}

/**
 * Makes TLS on the socket wait the two turns that a proxy agent takes to hand it on. Node destroys a socket that
 * reaches its request with unread bytes, as one in mid-handshake may, unless it is `connecting`.
 */
export function delayHandshake(socket: Socket): void {
  fieldsOf(socket).connecting = true;
  setImmediate(() => setImmediate(announceConnected, socket));
}

/** Sets the name or address that TLS on top of the socket verifies by default. */
export function setDialledHost(socket: Socket, host: string): void {
  fieldsOf(socket)._host = host;
}

/** Runs a `connect()` to a port of ours, which the socket's checks do not meet, and which leaves its dialled host. */
export function connectUnchecked(socket: Socket, connect: () => void): void {
  const fields = fieldsOf(socket);
  const { _host, blockList } = fields;
  const listeners = socket.rawListeners('connectionAttempt') as (() => void)[];
  socket.removeAllListeners('connectionAttempt');
  if (blockList) fields.blockList = undefined;
  connect();
  fields._host = _host;
  process.nextTick(() => {
    if (blockList) fields.blockList = blockList;
    for (const listener of listeners) socket.on('connectionAttempt', listener);
  });
}

/** Shows the peer's port, and its address if that is known here, since clients compare them with what they asked for. */
export function showPeer(socket: Socket, peer: { host: string; port: number }, connection: Socket): void {
  const address = isIP(peer.host) ? peer.host : (connection.remoteAddress ?? '');
  fieldsOf(socket)._peername = { address, family: address.includes(':') ? 'IPv6' : 'IPv4', port: peer.port };
}

/** Tells the socket's idle timer that there was traffic. */
export function refreshTimeout(socket: Socket): void {
  fieldsOf(socket)._unrefTimer?.();
}

/** The `blockList` that the socket was made with. */
export function blockListOf(socket: Socket): BlockList | undefined {
  return fieldsOf(socket).blockList;
}

/** The symbols under which every socket keeps its options, by their descriptions. */
let optionKeys: Map<string | undefined, symbol> | undefined;

function optionOf<Value>(socket: Socket, description: string): Value | undefined {
  optionKeys ??= new Map(Object.getOwnPropertySymbols(socket).map((key) => [key.description, key]));
  const key = optionKeys.get(description);
  return key && (socket as unknown as Record<symbol, Value>)[key];
}

/** Whether the socket was made with `onread`. */
export function readsIntoBuffer(socket: Socket): boolean {
  return Boolean(optionOf(socket, 'kBufferCb'));
}

/** Gives a connection the TCP options that the client has asked for on its socket so far. */
export function copyTcpOptions(socket: Socket, connection: Socket): void {
  const inMs = (seconds: number | undefined): number | undefined => seconds && seconds * 1000;
  connection.setNoDelay(optionOf(socket, 'kSetNoDelay') !== false);
  if (optionOf(socket, 'kSetKeepAlive')) {
    const delay = inMs(optionOf(socket, 'kSetKeepAliveInitialDelay'));
    const interval = inMs(optionOf(socket, 'kSetKeepAliveInterval'));
    fieldsOf(connection).setKeepAlive(true, delay, interval, optionOf(socket, 'kSetKeepAliveCount'));
  }
  const typeOfService = optionOf(socket, 'kSetTOS');
  if (typeof typeOfService === 'number') fieldsOf(connection).setTypeOfService?.(typeOfService);
}

/**
 * Makes a TLS socket that has lost its handle do no TLS, since we answer in place of its peer. `tls.connect()`
 * goes on to call these methods.
 */
export function switchOffTls(socket: TLSSocket): void {
  for (const name of ['setServername', 'setSession', '_start']) override(socket, name, () => {});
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
