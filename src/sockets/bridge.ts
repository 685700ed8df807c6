import type { AddressInfo, Socket } from 'node:net';
import { lazy } from '../common/lazy';
import { define, override } from '../common/patch';
import { isQuiescent, whenQuiescent } from '../common/quiescence';
import { canMoveHandles, dropHandle, lendHandleToClose, moveAsIs } from '../internals/handle';
import { isInterceptorsSocket, isSocketInterceptorLoaded } from '../internals/mocks';
import {
  announceConnected,
  announceSecure,
  copyTcpOptions,
  readsIntoBuffer,
  refreshTimeout,
  switchOffTls,
} from '../internals/socket';
import type { Downstream, Upstream } from '../proxy/forward/ends';
import { failSocket, isTls } from './hold';
import type { LoopbackBridge } from './loopback';

const loadLoopback = lazy(() => require('./loopback') as typeof import('./loopback'));

type OnConnection = (connection: Socket) => void;

/** Makes a held socket the client's end of a forwarder: in memory if it can be, else over loopback. */
export function bridge(socket: Socket, onConnection: OnConnection): SocketBridge | LoopbackBridge {
  // `onread` is served from a real handle, and a mock takes that of a socket which it lets pass.
  const needsHandle = !isTls(socket) && (readsIntoBuffer(socket) || isSocketInterceptorLoaded());
  const Bridge = canMoveHandles && !needsHandle ? SocketBridge : loadLoopback().LoopbackBridge;
  return new Bridge(socket, onConnection);
}

/** Runs a client's socket on an {@link Upstream} in place of a handle, in memory. A TLS socket does no TLS then. */
export class SocketBridge implements Downstream {
  /** The real connection, while there is one. */
  connection: Socket | undefined;
  bytesRead = 0;
  bytesWritten = 0;
  readonly #socket: Socket;
  readonly #onConnection: OnConnection;
  #upstream: Upstream | undefined;
  /** A write that came before the socket was open. */
  #early: [chunks: Buffer[], done: () => void] | undefined;
  #isOpen = false;
  #hasEnded = false;
  #isReferenced = true;

  constructor(socket: Socket, onConnection: OnConnection) {
    this.#socket = socket;
    this.#onConnection = onConnection;
    if (isTls(socket)) switchOffTls(socket);
    dropHandle(socket);
    backBy(socket, this);
  }

  use(upstream: Upstream): void {
    this.#upstream = upstream;
    if (this.#socket.destroyed) upstream.close();
    else if (this.#hasEnded) upstream.end();
  }

  /**
   * Emits `connect`, and only then lets the client's bytes go: as in Node, a listener may yet refuse the peer.
   * Call {@link use} first.
   */
  open(): void {
    const socket = this.#socket;
    // A mock's TLS passthrough takes the handle at `connect`, and there is none. Without the event it relays bytes.
    if (!isInterceptorsSocket(socket)) {
      announceConnected(socket);
      if (isTls(socket) && !socket.destroyed) announceSecure(socket);
    }
    this.#isOpen = true;
    if (this.#early && !socket.destroyed) this.#upstream?.write(...this.#early);
    this.#early = undefined;
  }

  runsOn(connection: Socket): void {
    if (connection === this.connection) return;
    this.connection = connection;
    copyTcpOptions(this.#socket, connection);
    if (!this.#isReferenced) connection.unref();
    this.#onConnection(connection);
  }

  push(bytes: Buffer | null): boolean {
    const socket = this.#socket;
    refreshTimeout(socket);
    if (bytes) this.bytesRead += bytes.length;
    const wantsMore = socket.push(bytes);
    // As Node does, so that a socket that nobody reads still ends.
    if (bytes === null) socket.read(0);
    return wantsMore;
  }

  noteTraffic(): void {
    refreshTimeout(this.#socket);
  }

  fail(error?: unknown): void {
    failSocket(this.#socket, error);
  }

  /** Moves the tunnel's handle to the socket. `greeting` comes last, when the client can put TLS on the socket. */
  join(tunnel: Socket, unsent?: Buffer, done = (): void => {}, greeting?: Buffer): void {
    const socket = this.#socket;
    if (socket.destroyed) return void tunnel.destroy();
    if (tunnel.destroyed) return this.fail(tunnel.errored ?? undefined);
    if (!isQuiescent(tunnel)) return whenQuiescent(tunnel, () => this.join(tunnel, unsent, done, greeting));

    this.#upstream = undefined;
    this.#onConnection(tunnel);
    removeBacking(socket);
    this.bytesRead += greeting?.length ?? 0;
    this.bytesWritten -= unsent?.length ?? 0;
    const early = moveAsIs(tunnel, socket, this);
    if (!this.#isReferenced) socket.unref();
    socket._read(0);
    // The stream is still waiting for the end of this write, so it cannot go through `write()`.
    if (unsent?.length) socket._write(unsent, 'buffer' as BufferEncoding, done);
    else done();
    const first = [greeting, early].filter((bytes) => bytes != null);
    if (first.length > 0) socket.push(Buffer.concat(first));
  }

  write(chunks: Buffer[], done: () => void): void {
    refreshTimeout(this.#socket);
    for (let at = 0; at < chunks.length; at++) this.bytesWritten += chunks[at]?.length ?? 0;
    if (this.#isOpen) this.#upstream?.write(chunks, done);
    else this.#early = [chunks, done];
  }

  resume(): void {
    this.#upstream?.resume();
  }

  end(): void {
    this.#hasEnded = true;
    this.#upstream?.end();
  }

  close(): void {
    this.#upstream?.close();
    removeBacking(this.#socket);
    lendHandleToClose(this.#socket, this);
  }

  reference(isReferenced: boolean): void {
    this.#isReferenced = isReferenced;
    if (isReferenced) this.connection?.ref();
    else this.connection?.unref();
  }
}

// The methods of a socket that a bridge backs in place of a handle. They sit on a prototype between the socket and
// its class, so the socket's own properties stay as they are, and the methods can all be removed in one step.

const BACKING = Symbol('proxywide.backing');

type Backed = Socket & { [BACKING]: SocketBridge };
type Chunk = { chunk: Buffer | string; encoding: BufferEncoding };

const prototypes = new WeakMap<object, object>();

function backBy(socket: Socket, backing: SocketBridge): void {
  const base = Object.getPrototypeOf(socket) as Socket;
  if (!prototypes.has(base)) prototypes.set(base, prototypeOver(base));
  Object.setPrototypeOf(socket, prototypes.get(base) as object);
  override(socket, BACKING, backing);
}

function removeBacking(socket: Socket): void {
  Object.setPrototypeOf(socket, Object.getPrototypeOf(Object.getPrototypeOf(socket)) as object);
  (socket as Partial<Backed>)[BACKING] = undefined;
}

function prototypeOver(base: Socket): object {
  const methods: ThisType<Backed> & Record<string, unknown> = {
    _write(chunk: Chunk['chunk'], encoding: BufferEncoding, done: () => void): void {
      this[BACKING].write([toBuffer({ chunk, encoding })], done);
    },
    _writev(chunks: Chunk[], done: () => void): void {
      this[BACKING].write(chunks.map(toBuffer), done);
    },
    _read(): void {
      this[BACKING].resume();
    },
    _final(done: () => void): void {
      this[BACKING].end();
      done();
    },
    // Not a listener for `close`, since grpc-js and others remove all listeners.
    _destroy(error: Error | null, done: () => void): void {
      this[BACKING].close();
      base._destroy.call(this, error, done);
    },
    ref(): Socket {
      this[BACKING].reference(true);
      return this;
    },
    unref(): Socket {
      this[BACKING].reference(false);
      return this;
    },
    resetAndDestroy(): Socket {
      const { connection } = this[BACKING];
      if (connection && !isTls(connection) && !connection.destroyed) connection.resetAndDestroy();
      return this.destroy();
    },
    address(): AddressInfo | object {
      return this[BACKING].connection?.address() ?? {};
    },
    get pending(): boolean {
      return this.connecting;
    },
    get bufferSize(): number {
      return this.writableLength;
    },
    get bytesRead(): number {
      return this[BACKING].bytesRead;
    },
    get bytesWritten(): number {
      return this[BACKING].bytesWritten;
    },
  };
  for (const name of ['localAddress', 'localFamily', 'localPort'] as const) {
    const get = function (this: Backed): unknown {
      return this[BACKING].connection?.[name];
    };
    define(methods, name, { get, enumerable: true });
  }
  for (const name of ['setKeepAlive', 'setNoDelay', 'setTypeOfService'] as 'setNoDelay'[]) {
    if (!(name in base)) continue;
    // The socket remembers it for later connections, and the present one takes it now.
    methods[name] = function (this: Backed, ...args: []): Socket {
      this[BACKING].connection?.[name](...args);
      return base[name].apply(this, args);
    };
  }
  return Object.setPrototypeOf(methods, base) as object;
}

function toBuffer({ chunk, encoding }: Chunk): Buffer {
  return typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;
}
