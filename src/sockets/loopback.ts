import { type AddressInfo, type Socket, createServer } from 'node:net';
import { ProxyError, messageOf } from '../common/errors';
import { reportError } from '../common/events';
import { suspendBlockList, tcpOptionsOf } from '../internals/socket';
import type { Downstream, Upstream } from '../proxy/forward/ends';
import { connectHeld } from './hold';
import { applyTcpOptions, failSocket } from './outcome';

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
  /** What came for the client before it had connected. */
  readonly #unsent: (Buffer | null)[] = [];
  #hasConnected = false;
  /** It is joined to its connection, whose bytes pass as they are. */
  #isJoined = false;
  #isWriting = false;
  #hasEnded = false;

  constructor(socket: Socket, onConnection: (connection: Socket) => void) {
    this.#socket = socket;
    this.#onConnection = onConnection;
    socket.once('close', () => {
      if (!this.#hasConnected) return this.#upstream?.close();
      // Our sockets keep the process alive only to pass on what the client wrote last.
      this.#peer?.ref();
      this.#connection?.ref();
    });
  }

  /** Lets the client's socket connect. */
  open(): void {
    const socket = this.#socket;
    if (socket.destroyed) return;
    socket.prependOnceListener('connect', () => (this.#hasConnected = true));
    connectOverLoopback(socket, (peer) => this.#accept(peer));
  }

  use(upstream: Upstream): void {
    this.#upstream = upstream;
    if (this.#socket.destroyed && !this.#hasConnected) upstream.close();
  }

  runsOn(connection: Socket): void {
    if (connection === this.#connection) return;
    this.#connection = connection;
    applyTcpOptions(connection, { ...tcpOptionsOf(this.#socket), noDelay: true });
    if (!this.#socket.destroyed) connection.unref();
    this.#onConnection(connection);
  }

  push(bytes: Buffer | null): boolean {
    if (!this.#peer) this.#unsent.push(bytes);
    else if (bytes) return this.#peer.write(bytes);
    else this.#peer.end();
    return !this.#peer;
  }

  fail(error?: unknown): void {
    if (!this.#peer) return failSocket(this.#socket, error);
    reportError(error);
    this.#socket.destroy(error as Error | undefined);
    this.#peer.destroy();
  }

  /** Before {@link open}, the tunnel's bytes wait in it. */
  join(tunnel: Socket, unsent?: Buffer, done = (): void => {}, greeting?: Buffer): void {
    this.#isJoined = true;
    this.use(passThrough(tunnel));
    this.runsOn(tunnel.on('error', (error) => this.fail(error)));
    tunnel.allowHalfOpen = true;
    if (greeting) this.push(greeting);
    if (this.#peer) this.#readFrom(tunnel);
    if (unsent?.length) tunnel.write(unsent, () => done());
    else done();
  }

  #accept(peer: Socket): void {
    this.#peer = this.#socket.destroyed ? peer : peer.unref();
    peer.on('data', (bytes: Buffer) => this.#write(peer, bytes)).on('drain', () => this.#upstream?.resume());
    peer.on('end', () => ((this.#hasEnded = true), this.#passOnEnd(peer)));
    peer.on('error', () => {}).on('close', () => this.#upstream?.close());
    for (const bytes of this.#unsent.splice(0)) this.push(bytes);
    if (this.#isJoined && this.#connection) this.#readFrom(this.#connection);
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

function passThrough(tunnel: Socket): Upstream {
  return {
    write: ([bytes], done) => void tunnel.write(bytes as Buffer, () => done()),
    end: () => void tunnel.end(),
    resume: () => void tunnel.resume(),
    close: () => tunnel.destroySoon(),
  };
}

const HOST = '127.0.0.1';

/** Has Node connect a held socket to a port that is open for it alone, and calls `onPeer` with our end. */
function connectOverLoopback(socket: Socket, onPeer: (peer: Socket) => void): void {
  const server = createServer({ allowHalfOpen: true, noDelay: true });
  const peers = new Set<Socket>();
  let ownPort: number | undefined;
  const close = (): void => {
    server.close();
    for (const stranger of peers) stranger.destroy();
  };
  // Any process of the machine can reach the port, so the client is told by its own. Either end may be ready first.
  const match = (): void => {
    const peer = [...peers].find(
      ({ remoteAddress, remotePort }) => remoteAddress === HOST && remotePort === ownPort,
    );
    if (!peer) return;
    peers.delete(peer);
    close();
    onPeer(peer);
  };
  server.on('connection', (peer) => (peers.add(peer.on('error', () => {})), match()));
  server.on('error', (cause) => failSocket(socket, noLoopback(cause)));
  socket.once('close', close);
  socket.prependOnceListener('connect', () => {
    ownPort = socket.off('close', close).localPort;
    if (ownPort === undefined)
      return (close(), failSocket(socket, noLoopback('the socket shows no local port')));
    match();
  });
  server.listen({ host: HOST, port: 0, exclusive: true }, () => {
    if (socket.destroyed) return close();
    // The client's checks are for its target, and have been made.
    const restore = suspendChecks(socket);
    connectHeld(socket, {
      __proto__: null,
      host: HOST,
      port: (server.address() as AddressInfo).port,
    } as object);
    process.nextTick(restore);
  });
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

function noLoopback(cause: unknown): ProxyError {
  const message =
    `This connection has to reach its proxy by way of a port on ${HOST}, which cannot be opened (${messageOf(cause)}). ` +
    'Allow the process to listen on loopback, and see what "proxywide doctor" says of this Node.';
  return new ProxyError('ERR_PROXY_CONFIG', message, { cause });
}
