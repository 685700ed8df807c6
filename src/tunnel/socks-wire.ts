import type { Socket } from 'node:net';
import type { Address } from '../settings/host';
import { notAProxy } from './failures';
import type { RouteAttempt } from './route-attempt';
import { decodeAddress } from './socks-address';
import { brokenSocks } from './socks-failures';
import { receive } from './wire';

/** A connection to a SOCKS proxy during the handshake. It reads no byte too many, however they are cut up. */
export class SocksWire {
  readonly attempt: RouteAttempt;
  readonly socket: Socket;
  #unread: Buffer = Buffer.alloc(0);

  constructor(attempt: RouteAttempt, socket: Socket) {
    this.attempt = attempt;
    this.socket = socket;
  }

  write(...parts: Uint8Array[]): void {
    this.socket.write(Buffer.concat(parts));
  }

  /** Checks by its first byte that the proxy speaks this version. A SOCKS4 reply starts with 0, or at some with 4. */
  async expectVersion(version: 4 | 5): Promise<void> {
    await this.#more();
    const [first] = this.#unread;
    if (first !== version && (version === 5 || first !== 0))
      throw notAProxy(this.attempt, this.#unread, `SOCKS${version}`);
  }

  async read(size: number): Promise<Buffer> {
    while (this.#unread.length < size) await this.#more();
    const bytes = this.#unread.subarray(0, size);
    this.#unread = this.#unread.subarray(size);
    return bytes;
  }

  async readAddress(): Promise<Address> {
    for (;;) {
      const decoded = decodeAddress(this.#unread, 0);
      if (decoded === 'invalid') throw brokenSocks(this.attempt, 'its reply has an unknown address type');
      if (decoded !== 'incomplete') {
        this.#unread = this.#unread.subarray(decoded.end);
        return decoded.address;
      }
      await this.#more();
    }
  }

  /** Leaves what came after the handshake in the socket, for whoever reads it next. */
  putBack(): void {
    if (this.#unread.length > 0) this.socket.unshift(this.#unread);
    this.#unread = Buffer.alloc(0);
  }

  async #more(): Promise<void> {
    const bytes = await receive(this.attempt, this.socket);
    this.#unread = this.#unread.length === 0 ? bytes : Buffer.concat([this.#unread, bytes]);
  }
}
