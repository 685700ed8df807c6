import { Socket, isIP } from 'node:net';
import { assertQuiescent } from '../common/quiescence';
import { setImmediate } from '../common/timers';
import type { Address } from '../settings/host';
import { readAll } from '../tunnel/wire';
import { hidden, symbolOf } from './lookup';

// Everything that we know of how Node keeps a socket's native handle is in this file.

interface Handle {
  reading: boolean;
  _parent?: Handle;
  _parentWrap?: Socket | null;
  onerror?: (error: Error) => void;
  onnewsession?: () => void;
  onhandshakedone?: () => void;
  close(): void;
  readStop(): void;
  hasRef?(): boolean;
  unref(): void;
  setNoDelay(enable: boolean): void;
  setKeepAlive(enable: boolean, seconds: unknown): void;
  receive(bytes: Buffer): void;
  enableSessionCallbacks(): void;
  enableKeylogCallback(): void;
}

type Inside = Socket & {
  _handle: Handle | null;
  ssl?: Handle | null;
  _undestroy?: () => void;
} & Record<symbol, (this: Socket, handle: Handle) => void>;

/** The method by which Node gives a connecting socket a new handle when it tries another address family. */
const REINITIALIZE = symbolOf(Socket.prototype, 'kReinitializeHandle') as symbol;

export const canMoveHandles = REINITIALIZE !== undefined;

/** Closes the unconnected handle that `connect()` made. The socket stays `connecting`. */
export function dropHandle(socket: Socket): void {
  const inside = socket as Inside;
  inside._handle?.close();
  inside._handle = null;
}

/** Makes a TLS socket that has not started its handshake run on the donor's connection. */
export function adoptUnderTls(socket: Socket, donor: Socket): void {
  const inside = socket as Inside;
  const wasUnreferenced = inside._handle?._parent?.hasRef?.() === false;
  const early = readAll(donor);
  const former = inside._handle;
  reinitialize(socket, inside[REINITIALIZE], stopped(donor));
  if (former) Object.assign(former, delegateTo(socket));

  // The rest is how `tls.connect({ socket })` would have left things.
  const handle = (inside.ssl = inside._handle as Handle);
  handle._parentWrap = donor;
  donor.on('error', (error) => socket.destroy(error)).on('close', () => socket.destroy());
  if (socket.listenerCount('session') > 0) handle.enableSessionCallbacks();
  if (socket.listenerCount('keylog') > 0) handle.enableKeylogCallback();
  if (wasUnreferenced) handle.unref();
  if (early) process.nextTick(() => socket.destroyed || handle.receive(early));
  applyOptions(socket, handle);
}

/** Makes a socket carry the donor's bytes as they are. Returns those that the donor had read ahead. */
export function adoptAsIs(socket: Socket, donor: Socket): Buffer | null {
  const early = readAll(donor);
  const handle = stopped(donor);
  const giver = donor as Inside;
  giver._handle = null;
  if (giver.ssl) {
    // The hop to the proxy is TLS, and Node's handlers for it take their owner for a TLS socket.
    giver.ssl = null;
    handle.onerror = (error): unknown => socket.destroy(error);
    handle.onnewsession = handle.onhandshakedone = (): void => {};
  }
  // Node 20 closes the old handle without looking whether there is one.
  (socket as Inside)._handle ??= { close() {} } as Handle;
  reinitialize(socket, (Socket.prototype as Inside)[REINITIALIZE], handle);
  applyOptions(socket, handle);
  return early;
}

/** Hands over bytes that were read ahead. An HTTP/2 session reads the handle itself, past the stream. */
export function deliver(socket: Socket, early: Buffer): void {
  // Node means to keep it under a symbol, and in fact uses the key "undefined". Either may last.
  const session = Reflect.ownKeys(socket)
    .map((key) => (socket as unknown as Record<PropertyKey, object | undefined>)[key])
    .find((value) => value?.constructor?.name === 'ClientHttp2Session');
  const reader = session && (hidden(session, 'kHandle') as Handle | undefined);
  if (reader) reader.receive(early);
  else socket.push(early);
}

/** Clients compare the peer's port, and an address that they dialled, with what they asked for. */
export function showPeer(socket: Socket, { host, port }: Address, tunnel: Socket): void {
  const address = isIP(host) ? host : (tunnel.remoteAddress ?? '');
  Object.assign(socket, { _peername: { address, family: `IPv${isIP(address)}`, port } });
}

/** nock 14 and msw 2 copy a new socket's handle to their own socket, which goes on to call these on it. */
function delegateTo(socket: Socket): object {
  return {
    readStart: () => 0,
    readStop: () => 0,
    setNoDelay: () => 0,
    setKeepAlive: () => 0,
    ref: () => socket.connecting || socket.ref(),
    unref: () => socket.connecting || socket.unref(),
    close: (done = (): void => {}) => (socket.destroy(), setImmediate(done)),
  };
}

/** Gives such a mock something to copy, in this turn, from a socket that has no handle. */
export function lendHandle(socket: Socket): void {
  const inside = socket as Inside;
  if (inside._handle) return;
  const lent = (inside._handle = delegateTo(socket) as Handle);
  queueMicrotask(() => inside._handle === lent && (inside._handle = null));
}

function stopped(donor: Socket): Handle {
  assertQuiescent(donor);
  const handle = (donor as Inside)._handle as Handle;
  handle.reading = false;
  handle.readStop();
  return handle;
}

function reinitialize(socket: Socket, method: Inside[symbol] | undefined, handle: Handle): void {
  const inside = socket as Inside;
  const undestroy = inside._undestroy;
  // Node would reset the stream, and so forget an `end()` that was called while it was connecting.
  inside._undestroy = (): void => {};
  method?.call(socket, handle);
  inside._undestroy = undestroy;
}

function applyOptions(socket: Socket, handle: Handle): void {
  if (!hidden(socket, 'kSetNoDelay')) handle.setNoDelay(false);
  if (hidden(socket, 'kSetKeepAlive')) handle.setKeepAlive(true, hidden(socket, 'kSetKeepAliveInitialDelay'));
}
