// The `socks` package writes each SOCKS command and reads its replies. It runs on a stand-in for the socket,
// because with the real one it would dial, log in, time out and set the socket flowing in ways of its own.
import { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { SocksClient } from 'socks';
import type { Address } from '../../settings/host';
import { shortened } from './frame';
import { type SocksWire, brokenSocks, socksRefusal } from './wire';

export type CommandName = 'connect' | 'bind' | 'associate';

/** The reply code that grants a request, by version. */
const GRANTED = { 4: 90, 5: 0 };
const NO_LOGIN_NEEDED = Buffer.of(5, 0);
const UNSPECIFIED: Address = { host: '0.0.0.0', port: 0 };

/** One command on a connection that has logged in. The constructor sends it. */
export class SocksCommand {
  readonly #wire: SocksWire;
  readonly #version: 4 | 5;
  readonly #standIn = new StandInSocket();
  /** The replies that the package has read and we have not yet handed on. */
  readonly #replies: { remoteHost?: Address }[] = [];

  /** `userId` is for SOCKS4. The package gets no password, since its errors carry its options. */
  constructor(wire: SocksWire, version: 4 | 5, command: CommandName, destination: Address, userId?: string) {
    this.#wire = wire;
    this.#version = version;
    // The package puts `ipaddress` in place of an unspecified address in a reply.
    const proxy = { type: version, ipaddress: UNSPECIFIED.host, port: 0, userId };
    const client = new SocksClient({ command, destination, proxy });
    withoutTimer(() => client.connect(this.#standIn as unknown as Duplex));
    // Its own listener hands back early bytes on the global `setImmediate`. It never gets any.
    client.removeAllListeners('established');
    for (const event of ['bound', 'established'])
      (client as EventEmitter).on(event, (reply: object) => this.#replies.push(reply));
    if (version === 5) this.#standIn.emit('data', NO_LOGIN_NEEDED);
    wire.write(this.#standIn.lastWritten);
  }

  /** Reads the next reply, and no byte after it. Resolves to its address, or throws if it is a refusal. */
  async reply(): Promise<Address> {
    const [wire, version] = [this.#wire, this.#version];
    // Some proxies end a refusal after these two bytes, where the package would wait for the rest.
    const head = await wire.read(2);
    if (head[1] !== GRANTED[version]) throw socksRefusal(wire.attempt, version, head.readUInt8(1));
    if (version === 5 && head[0] !== 5) throw brokenSocks(wire.attempt, 'its reply is not of version 5');
    this.#standIn.emit('data', head);
    while (this.#replies.length === 0) this.#standIn.emit('data', await wire.read(1));
    const address = this.#replies.shift()?.remoteHost;
    if (!address && version === 5) throw brokenSocks(wire.attempt, 'its reply has an unknown address type');
    // The address in SOCKS4's reply to CONNECT has no meaning.
    return shortened(address ?? UNSPECIFIED);
  }
}

/** As much of a socket as the package uses. */
class StandInSocket extends EventEmitter {
  lastWritten: Buffer = Buffer.alloc(0);

  write(bytes: Buffer): void {
    this.lastWritten = bytes;
  }

  pause(): void {}
}

/** Keeps the package from starting its timer, which it never clears. No other code runs during `start`. */
function withoutTimer(start: () => void): void {
  const { setTimeout: original } = globalThis;
  Reflect.set(globalThis, 'setTimeout', () => ({}));
  try {
    start();
  } finally {
    Reflect.set(globalThis, 'setTimeout', original);
  }
}
