import { type AddressInfo, type Socket, createServer } from 'node:net';
import { ProxyError, messageOf } from '../common/errors';
import { reportError } from '../common/events';
import type { Downstream, Upstream } from '../forward/ends';
import { suspendBlockList, tcpOptionsOf } from '../internals/socket';
import { connectHeld } from './hold';
import { applyTcpOptions, failSocket } from './outcome';

const HOST = '127.0.0.1';

/**
 * Serves a held socket by public means alone: Node connects it to a port of ours on loopback, which is open for
 * that one connection, and we pass the bytes on. It is the way for a socket whose handle cannot be replaced.
 */
export class LoopbackBridge implements Downstream {
  readonly #socket: Socket;
  readonly #onConnection: (connection: Socket) => void;
  /** Our end of the client's connection. */
  #peer: Socket | undefined;
  #connection: Socket | undefined;
  #upstream: Upstream | undefined;
  #isWriting = false;
  #hasEnded = false;

  constructor(socket: Socket, onConnection: (connection: Socket) => void) {
    this.#socket = socket;
    this.#onConnection = onConnection;
    // Our sockets keep the process alive only to pass on what the client wrote last.
    socket.once('close', () =>
      this.#peer ? this.#peer.ref() && this.#connection?.ref() : this.#upstream?.close(),
    );
  }

  /** Lets the client's socket connect. */
  open(): void {
    const socket = this.#socket;
    if (socket.destroyed) return;
    const server = createServer({ allowHalfOpen: true, noDelay: true });
    const close = (): void => void (server.close(), socket.off('close', close));
    server.on('connection', (peer) => {
      // Any process of the machine can reach the port.
      if (peer.remotePort !== socket.localPort || peer.remoteAddress !== socket.localAddress)
        return void peer.destroy();
      close();
      this.#accept(peer);
    });
    server.on('error', (cause) => failSocket(socket, noLoopback(cause)));
    server.listen({ host: HOST, port: 0, exclusive: true }, () => {
      if (socket.destroyed) return close();
      // The client's checks are for its target, and have been made.
      const restore = suspendChecks(socket);
      connectHeld(socket, { host: HOST, port: (server.address() as AddressInfo).port });
      process.nextTick(restore);
    });
    socket.once('close', close);
  }

  use(upstream: Upstream): void {
    this.#upstream = upstream;
    if (this.#socket.destroyed && !this.#peer) upstream.close();
  }

  runsOn(connection: Socket): void {
    if (connection === this.#connection) return;
    this.#connection = connection;
    applyTcpOptions(connection, { ...tcpOptionsOf(this.#socket), noDelay: true });
    if (!this.#socket.destroyed) connection.unref();
    this.#onConnection(connection);
  }

  push(bytes: Buffer | null): boolean {
    if (bytes) return this.#peer?.write(bytes) ?? false;
    this.#peer?.end();
    return false;
  }

  fail(error?: unknown): void {
    if (!this.#peer) return failSocket(this.#socket, error);
    reportError(error);
    this.#socket.destroy(error as Error | undefined);
    this.#peer.destroy();
  }

  /** Before {@link open}, the tunnel's bytes wait in it. */
  join(tunnel: Socket, unsent?: Buffer, done = (): void => {}, greeting?: Buffer): void {
    this.use(passThrough(tunnel));
    this.runsOn(tunnel.on('error', (error) => this.fail(error)));
    tunnel.allowHalfOpen = true;
    if (greeting) this.push(greeting);
    if (this.#peer) this.#readFrom(tunnel);
    if (unsent?.length) tunnel.write(unsent, () => done());
    else done();
  }

  #accept(peer: Socket): void {
    this.#peer = peer.unref();
    peer.on('data', (bytes: Buffer) => this.#write(peer, bytes)).on('drain', () => this.#upstream?.resume());
    peer.on('end', () => ((this.#hasEnded = true), this.#passOnEnd(peer)));
    peer.on('error', () => {}).on('close', () => this.#upstream?.close());
    if (this.#upstream && this.#connection && 'tunnel' in this.#upstream) this.#readFrom(this.#connection);
  }

  #readFrom(tunnel: Socket): void {
    if (tunnel.readableEnded) return void this.push(null);
    tunnel.on('data', (bytes: Buffer) => this.push(bytes) || tunnel.pause());
    tunnel.on('end', () => this.push(null)).resume();
  }

  #write(peer: Socket, bytes: Buffer): void {
    this.#isWriting = true;
    peer.pause();
    this.#upstream?.write([bytes], () => {
      this.#isWriting = false;
      this.#passOnEnd(peer.resume());
    });
  }

  #passOnEnd(peer: Socket): void {
    if (!this.#hasEnded || this.#isWriting) return;
    this.#upstream?.end();
    // A client that has closed reads no answer, so none is waited for.
    if (this.#socket.destroyed) peer.destroy();
    else this.#socket.once('close', () => peer.destroy());
  }
}

/** Keeps the address on loopback from the socket's `blockList` and listeners. Returns the way to end that. */
function suspendChecks(socket: Socket): () => void {
  const listeners = socket.rawListeners('connectionAttempt') as (() => void)[];
  const restoreBlockList = suspendBlockList(socket);
  socket.removeAllListeners('connectionAttempt');
  return () => {
    restoreBlockList();
    for (const listener of listeners) socket.on('connectionAttempt', listener);
  };
}

function passThrough(tunnel: Socket): Upstream & { tunnel: Socket } {
  return {
    tunnel,
    write: ([bytes], done) => void tunnel.write(bytes as Buffer, () => done()),
    end: () => void tunnel.end(),
    resume: () => void tunnel.resume(),
    close: () => tunnel.destroySoon(),
  };
}

function noLoopback(cause: unknown): ProxyError {
  const message =
    `This connection has to reach its proxy by way of a port on ${HOST}, which cannot be opened (${messageOf(cause)}). ` +
    'Allow the process to listen on loopback, and see what "proxywide doctor" says of this Node.';
  return new ProxyError('ERR_PROXY_CONFIG', message, { cause });
}
