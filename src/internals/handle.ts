import { Socket } from 'node:net';
import { override } from '../common/patch';
import { assertQuiescent } from '../common/quiescence';
import { setImmediate } from '../common/timers';
import { isRequestInterceptorActive } from './mocks';
import { isTestedRelease } from './release';
import { copyTcpOptions } from './socket';
import { hidden, symbolOf } from './symbols';

// A socket's native handle, from Node's `lib/net.js` and `lib/internal/tls/wrap.js`. A tunnel's handle moves to the
// client's socket by the method that Node uses when it tries another address family.

interface Handle {
  reading: boolean;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  _parent?: Handle;
  _parentWrap?: Socket | null;
  onerror?: (error: Error) => void;
  onnewsession?: () => void;
  onhandshakedone?: () => void;
  close(done?: () => void): void;
  readStop(): void;
  getpeername(out: object): number;
  hasRef?(): boolean;
  hasPendingRead?(): boolean;
  receive(bytes: Buffer): void;
  enableSessionCallbacks(): void;
  enableKeylogCallback(): void;
}

type Reinitialize = (this: Socket, handle: Handle) => void;

type Inside = Socket & {
  _handle: Handle | null;
  ssl?: Handle | null;
  _undestroy?: () => void;
} & Record<symbol, Reinitialize>;

type Counts = Pick<Handle, 'bytesRead' | 'bytesWritten'>;

const REINITIALIZE = symbolOf(Socket.prototype, 'kReinitializeHandle') as symbol;

/** Whether a handle may be moved. If not, the client's socket connects to us on loopback: see `sockets/loopback.ts`. */
export const canMoveHandles: boolean = isTestedRelease && REINITIALIZE !== undefined;

function handleOf(socket: Socket): Handle | null {
  return (socket as Inside)._handle;
}

/** Whether TLS has been put on the socket's handle, which may then be neither replaced nor freed. */
export function isUnderTls(socket: Socket): boolean {
  const handle = handleOf(socket);
  return handle !== null && Object.getOwnPropertyDescriptor(handle, 'reading')?.get !== undefined;
}

/**
 * Lets a request of ours take a new TLS socket. Node's HTTP client refuses a connected one that has unread bytes, and
 * counts those of the handshake and its session tickets. A release without that check needs no help.
 */
export function excuseUnreadBytes(socket: Socket): Socket {
  const handle = handleOf(socket);
  if (handle?.hasPendingRead) handle.hasPendingRead = (): boolean => false;
  return socket;
}

/** Closes the unconnected handle that `connect()` made. The socket stays `connecting`. */
export function dropHandle(socket: Socket): void {
  handleOf(socket)?.close();
  (socket as Inside)._handle = null;
}

/** Gives a socket that has no handle one to be destroyed with, from which Node keeps the counts and emits `close`. */
export function lendHandleToClose(socket: Socket, { bytesRead, bytesWritten }: Counts): void {
  const close = (done = (): void => {}): void => void setImmediate(done);
  (socket as Inside)._handle = { bytesRead, bytesWritten, close } as Handle;
}

/** Starts a held TLS socket's own handshake on the tunnel's connection. */
export function moveUnderTls(tunnel: Socket, socket: Socket): void {
  const inside = socket as Inside;
  const early = moveHandle(tunnel, socket, inside[REINITIALIZE] as Reinitialize);
  // The rest is how `tls.connect({ socket })` would have left things.
  const handle = (inside.ssl = handleOf(socket) as Handle);
  handle._parentWrap = tunnel;
  tunnel.on('error', (error) => socket.destroy(error)).on('close', () => socket.destroy());
  if (socket.listenerCount('session') > 0) handle.enableSessionCallbacks();
  if (socket.listenerCount('keylog') > 0) handle.enableKeylogCallback();
  if (early) process.nextTick(() => socket.destroyed || handle.receive(early));
}

/** Makes a socket carry the tunnel's bytes as they are, and count on from `counts`. Returns those that were read ahead. */
export function moveAsIs(tunnel: Socket, socket: Socket, counts: Counts): Buffer | null {
  const giver = tunnel as Inside;
  // Early releases of Node 20 close the old handle without looking whether there is one.
  (socket as Inside)._handle ??= { close() {} } as Handle;
  const early = moveHandle(tunnel, socket, (Socket.prototype as Inside)[REINITIALIZE] as Reinitialize);
  const handle = handleOf(socket) as Handle;
  giver._handle = null;
  if (giver.ssl) {
    // The hop to the proxy is TLS, and Node's handlers for it take their owner for a TLS socket.
    giver.ssl = null;
    handle.onerror = (error): unknown => socket.destroy(error);
    handle.onnewsession = handle.onhandshakedone = (): void => {};
    // Node can reset only bare TCP, and would throw.
    override(socket, 'resetAndDestroy', () => socket.destroy());
  }
  const bytesRead = handle.bytesRead - counts.bytesRead - (early?.length ?? 0);
  const uncounted = { bytesRead, bytesWritten: handle.bytesWritten - counts.bytesWritten };
  Object.defineProperties(Object.assign(handle, { [UNCOUNTED]: uncounted }), COUNTERS);
  return early;
}

/** Gives the socket the tunnel's handle, after which no byte passes our code. Returns what the tunnel had read ahead. */
function moveHandle(tunnel: Socket, socket: Socket, reinitialize: Reinitialize): Buffer | null {
  const [former, handle] = [handleOf(socket), handleOf(tunnel) as Handle];
  const wasUnreferenced = (former?._parent ?? former)?.hasRef?.() === false;
  copyTcpOptions(socket, tunnel);
  const early = tunnel.read(tunnel.readableLength || undefined) as Buffer | null;
  passOnEnd(tunnel, socket);
  assertQuiescent(tunnel);
  handle.reading = false;
  handle.readStop();

  // Node would reset the stream, and so forget an `end()` that was called while it was connecting.
  const { _undestroy } = socket as Inside;
  override(socket, '_undestroy', () => {});
  reinitialize.call(socket, handle);
  // Not `delete`, after which V8 would keep the socket's fields in a dictionary and slow each request on it.
  (socket as Inside)._undestroy = _undestroy;
  if (former && isRequestInterceptorActive()) Object.assign(former, delegateTo(socket));
  if (wasUnreferenced) socket.unref();
  return early;
}

/** Passes the tunnel's end on to the socket, since the handle does not report an end twice. */
function passOnEnd(tunnel: Socket, socket: Socket): void {
  tunnel.allowHalfOpen = true;
  const end = (): void => {
    socket.push(null);
    socket.read(0);
  };
  if (tunnel.readableEnded) process.nextTick(end);
  // The read has it emit an end that has come already.
  else tunnel.once('end', end).read(0);
}

/** The handle of the HTTP/2 session on the socket (`lib/internal/http2/core.js`), which reads past the stream. */
export function http2ReaderOf(socket: Socket): Pick<Handle, 'receive'> | undefined {
  // Node means to keep the session under a symbol, and in some releases uses the key "undefined".
  const fields = Reflect.ownKeys(socket).map((key) => Reflect.get(socket, key) as object | undefined);
  const session = fields.find((value) => value?.constructor?.name === 'ClientHttp2Session');
  return session && (hidden(session, 'kHandle') as Handle | undefined);
}

/** Gives a mock that copies a new socket's handle something to copy, in this turn, from a socket that has none. */
export function lendHandleToMock(socket: Socket): void {
  const inside = socket as Inside;
  if (inside._handle) return;
  const lent = (inside._handle = delegateTo(socket) as Handle);
  void Promise.resolve().then(() => inside._handle === lent && (inside._handle = null));
}

/** The methods that such a mock goes on to call on its copy. */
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

/** The bytes of the dialogue with the proxy, which a handle leaves out of its counters. */
const UNCOUNTED = Symbol('proxywide.uncounted');

const counter = (name: keyof Counts): PropertyDescriptor => ({
  get(this: { [UNCOUNTED]: Counts }): number {
    return Number(Reflect.get(Object.getPrototypeOf(this) as object, name, this)) - this[UNCOUNTED][name];
  },
});

const COUNTERS = { bytesRead: counter('bytesRead'), bytesWritten: counter('bytesWritten') };

function getpeername(this: Handle, out: object): number {
  const peer = (hidden(this, 'owner_symbol') as { _peername?: object } | undefined)?._peername;
  if (!peer) return (Object.getPrototypeOf(this) as Handle).getpeername.call(this, out);
  Object.assign(out, peer);
  return 0;
}

/** Has TLS that is put on the socket show the same peer as the socket does. */
export function passOnPeer(socket: Socket): void {
  Object.assign(handleOf(socket) ?? {}, { getpeername });
}
