import { type AddressInfo, type Socket, createServer } from 'node:net';
import { ProxyError, ignore, messageOf } from '../common/errors';
import { connectUnchecked, copyTcpOptions } from '../internals/socket';
import { DuplexEnd, type Upstream } from '../proxy/forward/ends';
import { connectHeld, failSocket } from './hold';

/**
 * Serves a held socket by public means alone: Node connects it to a port of ours on loopback, which is open for
 * that one connection, and we pass the bytes on. It is the way for a socket whose handle cannot be replaced.
 */
export class LoopbackBridge extends DuplexEnd {
  readonly #socket: Socket;
  readonly #onConnection: (connection: Socket) => void;
  /** Our end of the client's connection. */
  #peer: Socket | undefined;
  #connection: Socket | undefined;
  /** What has to wait until there is a peer, in order. */
  readonly #deferred: (() => void)[] = [];
  #hasConnected = false;

  constructor(socket: Socket, onConnection: (connection: Socket) => void) {
    super();
    this.#socket = socket;
    this.#onConnection = onConnection;
    socket.once('close', () => {
      if (!this.#hasConnected) return this.upstream?.close();
      // Our sockets keep the process alive only to pass on what the client wrote last.
      this.#peer?.ref();
      this.#connection?.ref();
    });
  }

  /** Lets the client's socket connect. */
  open(): void {
    const socket = this.#socket;
    if (socket.destroyed) return;
    socket.prependOnceListener('connect', () => {
      this.#hasConnected = true;
    });
    connectOverLoopback(socket, (peer) => this.#accept(peer));
  }

  override use(upstream: Upstream): void {
    super.use(upstream);
    if (this.#socket.destroyed && !this.#hasConnected) upstream.close();
  }

  runsOn(connection: Socket): void {
    if (connection === this.#connection) return;
    this.#connection = connection;
    copyTcpOptions(this.#socket, connection);
    connection.setNoDelay();
    if (!this.#socket.destroyed) connection.unref();
    this.#onConnection(connection);
  }

  override push(bytes: Buffer | null): boolean {
    if (this.#peer) return super.push(bytes);
    this.#deferred.push(() => this.push(bytes));
    return true;
  }

  override fail(error?: unknown): void {
    failSocket(this.#socket, error);
    this.#peer?.destroy();
  }

  /** It does not pipe, since the client may have yet to connect. Until it has, the tunnel's bytes wait in it. */
  override join(tunnel: Socket, unsent?: Buffer, done: () => void = ignore, greeting?: Buffer): void {
    this.runsOn(tunnel);
    this.use({
      write: ([bytes], written) => void tunnel.write(bytes as Buffer, () => written()),
      end: () => void tunnel.end(),
      resume: () => void tunnel.resume(),
      close: () => tunnel.destroySoon(),
    });
    tunnel.on('error', (error) => this.fail(error));
    tunnel.allowHalfOpen = true;
    if (greeting) this.push(greeting);
    const read = (): void => {
      if (tunnel.readableEnded) return void this.push(null);
      tunnel.on('data', (bytes: Buffer) => this.push(bytes) || tunnel.pause());
      tunnel.on('end', () => this.push(null)).resume();
    };
    if (this.#peer) read();
    else this.#deferred.push(read);
    if (unsent?.length) tunnel.write(unsent, () => done());
    else done();
  }

  protected override ended(): void {
    this.afterWrite(() => {
      super.ended();
      // A client that has closed reads no answer, so none is waited for.
      if (this.#socket.destroyed) this.#peer?.destroy();
      else this.#socket.once('close', () => this.#peer?.destroy());
    });
  }

  #accept(peer: Socket): void {
    this.#peer = peer;
    if (!this.#socket.destroyed) peer.unref();
    this.attach(peer);
    for (const action of this.#deferred.splice(0)) action();
  }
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
  // Any process of the machine can reach the port, so the client is recognised by its own address and port.
  // Either end may be ready first.
  const match = (): void => {
    const peer = [...peers].find(
      ({ remoteAddress, remotePort }) => remoteAddress === HOST && remotePort === ownPort,
    );
    if (!peer) return;
    peers.delete(peer);
    close();
    onPeer(peer);
  };
  server.on('connection', (peer) => {
    peers.add(peer.on('error', ignore));
    match();
  });
  server.on('error', (cause) => failSocket(socket, noLoopback(cause)));
  socket.once('close', close);
  socket.prependOnceListener('connect', () => {
    socket.off('close', close);
    ownPort = socket.localPort;
    if (ownPort !== undefined) return match();
    close();
    failSocket(socket, noLoopback('the socket shows no local port'));
  });
  server.listen({ host: HOST, port: 0, exclusive: true }, () => {
    if (socket.destroyed) return close();
    // The client's checks are for its target, and have been made.
    const options = { __proto__: null, host: HOST, port: (server.address() as AddressInfo).port };
    connectUnchecked(socket, () => connectHeld(socket, options));
  });
}

function noLoopback(cause: unknown): ProxyError {
  const message =
    `This connection has to reach its proxy by way of a port on ${HOST}, which cannot be opened (${messageOf(cause)}). ` +
    'Allow the process to listen on loopback, and see what "proxywide doctor" says of this Node.';
  return new ProxyError('ERR_PROXY_CONFIG', message, { cause });
}
