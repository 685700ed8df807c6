import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { ignore } from '../../common/errors';
import type { Routing } from '../../routing/decision';
import type { ConnectParams } from '../tunnel/route-attempt';

/** Our answer to a client's CONNECT. */
export const ESTABLISHED = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');

/** The client's end of a connection, as seen by the code that stands behind it. */
export interface Downstream {
  /** Sends the client's bytes to `upstream` from now on. */
  use(upstream: Upstream): void;
  /** Names the real connection, each time there is a new one. It gets the client's socket options. */
  runsOn?(connection: Socket): void;
  /** False asks for a pause until {@link Upstream.resume}. Null is the end of the stream. */
  push(bytes: Buffer | null): boolean;
  /** Restarts the idle timeout of a client whose socket cannot see its bytes leave. */
  noteTraffic?(): void;
  /** Closes the client's socket, with an error if one is given. */
  fail(error?: unknown): void;
  /**
   * Joins the client to `tunnel` for good. `unsent` are bytes of a write that `done` acknowledges, and
   * `greeting` reaches the client before any byte of the tunnel.
   */
  join(tunnel: Socket, unsent?: Buffer, done?: () => void, greeting?: Buffer): void;
}

/** What stands behind a client's socket. */
export interface Upstream {
  /** Not called again before `done`. */
  write(chunks: Buffer[], done: () => void): void;
  end(): void;
  resume(): void;
  close(): void;
}

/** Where a request goes. With the routing `OWN_PROXY` it is for the server that was dialled, and goes out as written. */
export interface Destination {
  readonly params: ConnectParams;
  readonly routing: Routing;
  /** From the relay: the field lines to send in place of the client's, and the URL if it is not an http one. */
  readonly rewritten?: { readonly lines: string; readonly url: string | undefined };
}

/** A client that is at the far end of a stream. Its bytes go to the upstream one write at a time. */
export class DuplexEnd implements Downstream {
  protected upstream: Upstream | undefined;
  #stream: Duplex | undefined;
  #isWriting = false;
  #afterWrite: (() => void) | undefined;

  /** Starts to serve the client on `stream`. */
  attach(stream: Duplex): void {
    this.#stream = stream;
    stream.on('data', this.#onData).on('end', this.#onEnd).on('drain', this.#onDrain);
    stream.on('error', ignore).once('close', () => this.upstream?.close());
  }

  use(upstream: Upstream): void {
    this.upstream = upstream;
  }

  push(bytes: Buffer | null): boolean {
    const stream = this.#stream as Duplex;
    if (bytes) return stream.write(bytes);
    stream.end();
    return false;
  }

  fail(error?: unknown): void {
    this.#stream?.destroy(error as Error | undefined);
  }

  /** Pipes both ways. Each ends by itself, so a client that has finished sending still gets its answer. */
  join(tunnel: Socket, unsent?: Buffer, _done?: () => void, greeting?: Buffer): void {
    const socket = this.#stream as Socket;
    this.detach();
    if (socket.destroyed) return void tunnel.destroy();
    if (tunnel.destroyed) return void socket.destroy();
    tunnel.allowHalfOpen = true;
    if (greeting) socket.write(greeting);
    if (unsent?.length) tunnel.write(unsent);
    const pipe = (from: Socket, to: Socket): unknown =>
      from.once('close', () => (from.readableEnded ? to.destroySoon() : to.destroy())).pipe(to);
    pipe(socket, tunnel);
    pipe(tunnel, socket);
  }

  /** Tells the upstream that the client has finished sending, also while a write is under way. */
  protected ended(): void {
    this.upstream?.end();
  }

  /** Runs `action` once the upstream has taken all that the client has written. */
  protected afterWrite(action: () => void): void {
    if (this.#isWriting) this.#afterWrite = action;
    else action();
  }

  /** Stops serving the stream, and leaves it open. */
  protected detach(): void {
    this.#stream?.off('data', this.#onData).off('end', this.#onEnd).off('drain', this.#onDrain);
    this.upstream = undefined;
    this.#isWriting = false;
  }

  readonly #onData = (bytes: Buffer): void => {
    this.#isWriting = true;
    this.upstream?.write([bytes], this.#onWritten);
    if (this.#isWriting) this.#stream?.pause();
  };

  readonly #onWritten = (): void => {
    this.#isWriting = false;
    this.#stream?.resume();
    this.#afterWrite?.();
  };

  readonly #onEnd = (): void => this.ended();

  readonly #onDrain = (): void => this.upstream?.resume();
}
