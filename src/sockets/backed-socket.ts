import type { AddressInfo, Socket } from 'node:net';
import { isTls } from './hold';

// The methods of a socket that has no handle. They sit on a prototype between the socket and its class, so the
// socket keeps its own properties as they are, and loses them all in one step.

/** What does the work of the handle. */
export interface Backing {
  /** The real connection, while there is one. */
  readonly connection: Socket | undefined;
  readonly read: number;
  readonly written: number;
  write(chunks: Buffer[], done: () => void): void;
  resume(): void;
  end(): void;
  /** Must remove the backing. */
  close(): void;
  reference(isReferenced: boolean): void;
}

const BACKING = Symbol('proxywide.backing');

type Backed = Socket & { [BACKING]: Backing };
type Chunk = { chunk: Buffer | string; encoding: BufferEncoding };

const prototypes = new WeakMap<object, object>();

export function backBy(socket: Socket, backing: Backing): void {
  const base = Object.getPrototypeOf(socket) as Socket;
  if (!prototypes.has(base)) prototypes.set(base, prototypeOver(base));
  Object.setPrototypeOf(socket, prototypes.get(base) as object);
  Object.defineProperty(socket, BACKING, { value: backing, writable: true, configurable: true });
}

export function removeBacking(socket: Socket): void {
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
      return this[BACKING].read;
    },
    get bytesWritten(): number {
      return this[BACKING].written;
    },
    get localAddress(): string | undefined {
      return this[BACKING].connection?.localAddress;
    },
    get localFamily(): string | undefined {
      return this[BACKING].connection?.localFamily;
    },
    get localPort(): number | undefined {
      return this[BACKING].connection?.localPort;
    },
  };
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
