import type { Socket } from 'node:net';
import { reportError } from '../common/events';
import { isQuiescent, whenQuiescent } from '../common/quiescence';
import type { Downstream, Upstream } from '../forward/ends';
import { dropHandle, lendHandleToClose } from '../internals/handle';
import { refreshTimeout, switchOffTls, tcpOptionsOf } from '../internals/socket';
import { adoptPlain } from './adopt';
import { type Backing, backBy, removeBacking } from './backed-socket';
import { isTls } from './hold';
import { applyTcpOptions, failSocket } from './outcome';

/** Runs a client's socket on an {@link Upstream} in place of a handle, in memory. A TLS socket does no TLS then. */
export class SocketBridge implements Downstream, Backing {
  connection: Socket | undefined;
  read = 0;
  written = 0;
  readonly #socket: Socket;
  readonly #onConnection: (connection: Socket) => void;
  #upstream: Upstream | undefined;
  /** A write that came before the socket was open, or had an upstream. */
  #early: [chunks: Buffer[], done: () => void] | undefined;
  #isOpen = false;
  #hasEnded = false;
  #isReferenced = true;

  constructor(socket: Socket, onConnection: (connection: Socket) => void) {
    this.#socket = socket;
    this.#onConnection = onConnection;
    if (isTls(socket)) switchOffTls(socket);
    dropHandle(socket);
    backBy(socket, this);
  }

  use(upstream: Upstream): void {
    this.#upstream = upstream;
    if (this.#socket.destroyed) return upstream.close();
    if (this.#early) this.#writeEarly();
    else if (this.#hasEnded) upstream.end();
  }

  /** Lets the client's bytes go. As in Node they wait for `connect`, whose listeners may yet refuse the peer. */
  open(): void {
    this.#isOpen = true;
    if (!this.#socket.destroyed) this.#writeEarly();
  }

  runsOn(connection: Socket): void {
    if (connection === this.connection) return;
    this.connection = connection;
    applyTcpOptions(connection, tcpOptionsOf(this.#socket));
    if (!this.#isReferenced) connection.unref();
    this.#onConnection(connection);
  }

  push(bytes: Buffer | null): boolean {
    const socket = this.#socket;
    refreshTimeout(socket);
    if (bytes) this.read += bytes.length;
    const wantsMore = socket.push(bytes);
    // As Node does, so that a socket that nobody reads still ends.
    if (bytes === null) socket.read(0);
    return wantsMore;
  }

  noteTraffic(): void {
    refreshTimeout(this.#socket);
  }

  fail(error?: unknown): void {
    if (this.#socket.connecting) return failSocket(this.#socket, error);
    reportError(error);
    this.#socket.destroy(error as Error | undefined);
  }

  /** The client gets `greeting` at a time when it can already put TLS on its socket. */
  join(tunnel: Socket, unsent?: Buffer, done = (): void => {}, greeting?: Buffer): void {
    const socket = this.#socket;
    if (socket.destroyed) return void tunnel.destroy();
    if (tunnel.destroyed) return this.fail(tunnel.errored ?? undefined);
    if (!isQuiescent(tunnel)) return whenQuiescent(tunnel, () => this.join(tunnel, unsent, done, greeting));

    this.#upstream = undefined;
    this.#onConnection(tunnel);
    removeBacking(socket);
    const counts = {
      read: this.read + (greeting?.length ?? 0),
      written: this.written - (unsent?.length ?? 0),
    };
    const early = adoptPlain(socket, tunnel, counts);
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
    for (const chunk of chunks) this.written += chunk.length;
    if (this.#upstream && this.#isOpen) this.#upstream.write(chunks, done);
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

  #writeEarly(): void {
    const early = this.#early;
    if (!early || !this.#upstream || !this.#isOpen) return;
    this.#early = undefined;
    this.#upstream.write(...early);
  }
}
