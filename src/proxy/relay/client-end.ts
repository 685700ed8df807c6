import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { DuplexEnd } from '../forward/duplex-end';

/** How long a client that has had its last answer may go on sending. */
const LINGER_MS = 2000;

/** A client's connection to the relay, as the end that the engine serves. */
export class ClientEnd extends DuplexEnd {
  readonly socket: Socket;

  constructor(socket: Socket) {
    super();
    this.socket = socket;
    this.attach(socket);
  }

  override push(bytes: Buffer | null): boolean {
    if (bytes === null) this.#linger();
    return bytes === null || !this.socket.writable || this.socket.write(bytes);
  }

  /** Sends a last answer, and closes the connection. */
  finish(answer: Buffer): void {
    this.push(answer);
    this.push(null);
  }

  /** Resets the connection, so that a body that ends with its connection does not pass for whole. */
  override fail(): void {
    if (!this.socket.writable) return;
    this.detach();
    this.socket.write('', () => this.socket.destroyed || this.socket.resetAndDestroy());
  }

  /** Pipes both ways. Each ends by itself, so a client that has finished sending still gets its answer. */
  override join(tunnel: Socket, unsent?: Buffer, _done?: () => void, greeting?: Buffer): void {
    const { socket } = this;
    this.detach();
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

  /** Closes in stages (RFC 9112 9.6): with bytes left unread there would be a reset, which can cost the answer. */
  #linger(): void {
    const { socket } = this;
    if (!socket.writable) return;
    this.detach();
    socket.resume().end(() => {
      if (socket.destroyed) return;
      const deadline = new Deadline(LINGER_MS, () => socket.destroy()).unref();
      socket.once('close', () => deadline.clear());
    });
  }
}
