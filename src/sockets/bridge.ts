import type { Socket } from 'node:net';
import { reportError } from '../common/events';
import { isQuiescent } from '../common/quiescence';
import { setImmediate } from '../common/timers';
import type { Downstream, Upstream } from '../forward/ends';
import { adoptAsIs, canMoveHandles, dropHandle } from '../internals/handle';
import { refreshTimeout } from './hold';

type Chunk = { chunk: Buffer | string; encoding: BufferEncoding };
type Write = [chunks: Buffer[], done: () => void];

const BRIDGE = Symbol('proxywide.standIn');

type Standing = Socket & { [BRIDGE]: SocketBridge };

/** Fails a socket that a client holds. Not in this turn: the client may have yet to listen for errors. */
export function failSocket(socket: Socket, error: unknown): void {
  if (socket.destroyed) return;
  reportError(error);
  setImmediate(() => socket.destroy(error as Error | undefined));
}

/** Makes a client's socket run on an {@link Upstream} in place of a handle, by way of the stream methods. */
export class SocketBridge implements Downstream {
  readonly #socket: Socket;
  #upstream: Upstream | undefined;
  #connection: Socket | undefined;
  #early: Write | undefined;
  #endsEarly = false;
  #referenced = true;
  #read = 0;
  #written = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
    dropHandle(socket);
    Object.assign(socket, SocketBridge.#methods, { [BRIDGE]: this });
    Object.defineProperties(socket, SocketBridge.#counters);
  }

  /** Writes wait until this is first called. */
  use(upstream: Upstream): void {
    this.#upstream = upstream;
    if (this.#socket.destroyed) return upstream.close();
    const early = this.#early;
    this.#early = undefined;
    if (early) upstream.write(...early);
    else if (this.#endsEarly) upstream.end();
  }

  runsOn(connection: Socket): void {
    this.#connection = connection;
    if (!this.#referenced) connection.unref();
  }

  push(bytes: Buffer | null): boolean {
    const socket = this.#socket;
    refreshTimeout(socket);
    this.#read += bytes?.length ?? 0;
    const wantsMore = socket.push(bytes);
    // As Node does, so that a socket that nobody reads still ends.
    if (bytes === null) socket.read(0);
    return wantsMore;
  }

  fail(error?: unknown): void {
    if (this.#socket.connecting) return failSocket(this.#socket, error);
    reportError(error);
    this.#socket.destroy(error as Error | undefined);
  }

  /** `greeting` reaches the client first, at a time when it can already put TLS on its socket. */
  join(tunnel: Socket, unsent?: Buffer, done = (): void => {}, greeting?: Buffer): void {
    const socket = this.#socket;
    if (socket.destroyed) return void tunnel.destroy();
    if (greeting) tunnel.unshift(greeting);
    if (!canMoveHandles || tunnel.destroyed || tunnel.readableEnded || !isQuiescent(tunnel)) {
      // TLS on a socket without a handle waits for a `connect` that has passed.
      const { once } = socket;
      socket.once = (event: string, listener: (...args: never[]) => void): Socket => {
        if (event === 'connect') process.nextTick(listener.bind(socket));
        else Reflect.apply(once, socket, [event, listener]);
        return socket;
      };
      this.use(mirror(this, tunnel));
      return unsent?.length ? void tunnel.write(unsent, () => done()) : done();
    }
    this.#upstream = undefined;
    for (const name of Object.keys({ ...SocketBridge.#methods, ...SocketBridge.#counters }))
      Reflect.deleteProperty(socket, name);
    const early = adoptAsIs(socket, tunnel);
    if (!this.#referenced) socket.unref();
    socket._read(0);
    if (unsent?.length) socket._write(unsent, 'buffer' as BufferEncoding, done);
    else done();
    if (early) socket.push(early);
  }

  #write(chunks: Buffer[], done: () => void): void {
    refreshTimeout(this.#socket);
    for (const chunk of chunks) this.#written += chunk.length;
    if (this.#upstream) this.#upstream.write(chunks, done);
    else this.#early = [chunks, done];
  }

  #reference(referenced: boolean): Socket {
    this.#referenced = referenced;
    this.#connection?.[referenced ? 'ref' : 'unref']();
    return this.#socket;
  }

  #address(side: 'remote' | 'local'): object {
    const real = this.#connection;
    return real
      ? { address: real[`${side}Address`], family: real[`${side}Family`], port: real[`${side}Port`] }
      : {};
  }

  static readonly #methods: Record<string, (this: Standing, ...args: never[]) => unknown> = {
    _write(chunk: Chunk['chunk'], encoding: BufferEncoding, done: () => void) {
      this[BRIDGE].#write([toBuffer({ chunk, encoding })], done);
    },
    _writev(chunks: Chunk[], done: () => void) {
      this[BRIDGE].#write(chunks.map(toBuffer), done);
    },
    _read() {
      this[BRIDGE].#upstream?.resume();
    },
    _final(done: () => void) {
      this[BRIDGE].#endsEarly = true;
      this[BRIDGE].#upstream?.end();
      done();
    },
    // Not a listener for `close`, since grpc-js and others remove all listeners.
    _destroy(error: Error | null, done: () => void) {
      this[BRIDGE].#upstream?.close();
      (Object.getPrototypeOf(this) as Socket)._destroy.call(this, error, done);
    },
    _getpeername() {
      return (this as { _peername?: object })._peername ?? this[BRIDGE].#address('remote');
    },
    _getsockname() {
      return this[BRIDGE].#address('local');
    },
    ref() {
      return this[BRIDGE].#reference(true);
    },
    unref() {
      return this[BRIDGE].#reference(false);
    },
  };

  static readonly #counters: PropertyDescriptorMap = {
    bytesRead: {
      configurable: true,
      get(this: Standing) {
        return this[BRIDGE].#read;
      },
    },
    bytesWritten: {
      configurable: true,
      get(this: Standing) {
        return this[BRIDGE].#written;
      },
    },
  };
}

/** An upstream that passes every byte between the client and `socket`. */
export function mirror(client: Downstream, socket: Socket): Upstream {
  socket.on('data', (bytes: Buffer) => client.push(bytes) || socket.pause());
  socket.on('end', () => client.push(null));
  socket.on('error', (error) => client.fail(error));
  client.runsOn(socket.resume());
  return {
    write: (chunks, done) =>
      void socket.write(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks), () => done()),
    end: () => void socket.end(),
    resume: () => void socket.resume(),
    close: () => void socket.destroy(),
  };
}

function toBuffer({ chunk, encoding }: Chunk): Buffer {
  return typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;
}
