import dgram from 'node:dgram';
import { EventEmitter, once } from 'node:events';
import { type Socket, isIP } from 'node:net';
import { decodeAddress, encodeAddress } from '../../tunnel/socks-address';
import { tcpTarget } from '../connect';
import { type CommandOptions, command } from './command';

/** What comes before the address in a datagram: two reserved bytes, and the number of its fragment. */
const WHOLE_DATAGRAM = Buffer.of(0, 0, 0);

export interface AssociationEvents {
  message: [data: Buffer, from: { host: string; port: number }];
  error: [error: Error];
  /** After `close()`, or when the proxy ends the association. */
  close: [];
}

/** UDP through a SOCKS5 proxy. */
export class Association extends EventEmitter<AssociationEvents> {
  readonly #control: Socket;
  readonly #udp: dgram.Socket;

  /** @internal */
  constructor(control: Socket, udp: dgram.Socket) {
    super();
    this.#control = control;
    this.#udp = udp;
    udp.on('message', (frame) => this.#receive(frame)).on('error', (error) => this.emit('error', error));
    // The association lasts as long as the TCP connection that asked for it.
    control.resume().once('close', () => udp.close(() => this.emit('close')));
  }

  /** Resolves once the datagram has left for the proxy. */
  async send(data: Uint8Array | string, port: number, host: string): Promise<void> {
    const frame = Buffer.concat([
      WHOLE_DATAGRAM,
      encodeAddress(tcpTarget({ host, port })),
      Buffer.from(data),
    ]);
    await new Promise<void>((resolve, reject) =>
      this.#udp.send(frame, (error) => (error ? reject(error) : resolve())),
    );
  }

  close(): void {
    this.#control.destroy();
  }

  #receive(bytes: Buffer): void {
    const from = decodeAddress(bytes, WHOLE_DATAGRAM.length);
    // RFC 1928 has a client that does not join fragments drop them.
    if (typeof from !== 'string' && bytes[2] === 0)
      this.emit('message', bytes.subarray(from.end), from.address);
  }
}

/** Asks the SOCKS5 proxy to relay UDP datagrams. */
export async function associate(options: CommandOptions = {}): Promise<Association> {
  const { control, address } = await command(
    'associate',
    { scheme: 'tcp', host: '0.0.0.0', port: 0 },
    options,
  );
  const host = isIP(address.host) ? address.host : (control.remoteAddress ?? address.host);
  const udp = dgram.createSocket(isIP(host) === 6 ? 'udp6' : 'udp4');
  try {
    // Connected, so that only the proxy's datagrams arrive.
    udp.connect(address.port, host);
    await once(udp, 'connect');
  } catch (error) {
    control.destroy();
    udp.close();
    throw error;
  }
  return new Association(control, udp);
}
