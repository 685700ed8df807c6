import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import type { Downstream, Upstream } from '../forward/ends';

/** How long a client that has had its last answer may go on sending. */
const LINGER = 2000;

/** A client's connection to the relay, as the end that the engine serves. */
export class ClientEnd implements Downstream {
  readonly socket: Socket;
  #upstream: Upstream | undefined;
  #isWriting = false;

  constructor(socket: Socket) {
    this.socket = socket;
    socket.on('data', this.#onData).on('end', this.#onEnd).on('drain', this.#onDrain);
    socket.once('close', () => this.#upstream?.close());
  }

  use(upstream: Upstream): void {
    this.#upstream = upstream;
  }

  runsOn(): void {}

  push(bytes: Buffer | null): boolean {
    if (bytes === null) this.#linger();
    return bytes === null || !this.socket.writable || this.socket.write(bytes);
  }

  /** With a reset, so that a body that ends with its connection does not pass for whole. */
  fail(): void {
    if (!this.socket.writable) return;
    this.#detach();
    this.socket.write('', () => this.socket.destroyed || this.socket.resetAndDestroy());
  }

  /** Each direction ends by itself, so a client that has finished sending still gets its answer. */
  join(tunnel: Socket, unsent?: Buffer, _done?: () => void, greeting?: Buffer): void {
    const { socket } = this;
    this.#detach();
    if (socket.destroyed) return void tunnel.destroy();
    if (tunnel.destroyed) return void socket.destroy();
    tunnel.allowHalfOpen = true;
    if (greeting) socket.write(greeting);
    if (unsent?.length) tunnel.write(unsent);
    for (const [from, to] of [
      [socket, tunnel],
      [tunnel, socket],
    ] as const) {
      from.pipe(to);
      from.once('close', () => (from.readableEnded ? to.destroySoon() : to.destroy()));
    }
  }

  readonly #onData = (bytes: Buffer): void => {
    this.#isWriting = true;
    this.#upstream?.write([bytes], this.#onWritten);
    if (this.#isWriting) this.socket.pause();
  };

  readonly #onWritten = (): void => {
    this.#isWriting = false;
    this.socket.resume();
  };

  /** Unlike a socket in this process, it tells at once, also while a write is under way. */
  readonly #onEnd = (): void => this.#upstream?.end();

  readonly #onDrain = (): void => this.#upstream?.resume();

  #detach(): void {
    this.socket.off('data', this.#onData).off('end', this.#onEnd).off('drain', this.#onDrain);
    this.#upstream = undefined;
    this.#isWriting = false;
  }

  /** Closes in stages (RFC 9112 9.6): with bytes left unread there would be a reset, which can cost the answer. */
  #linger(): void {
    const { socket } = this;
    if (!socket.writable) return;
    this.#detach();
    socket.resume().end(() => {
      if (socket.destroyed) return;
      const deadline = new Deadline(LINGER, () => socket.destroy()).unref();
      socket.once('close', () => deadline.clear());
    });
  }
}
