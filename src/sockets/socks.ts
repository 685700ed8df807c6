import dgram from 'node:dgram';
import { EventEmitter, once } from 'node:events';
import { type Socket, isIP } from 'node:net';
import { configError, ignore } from '../common/errors';
import { reportError } from '../common/events';
import { type SocksGrant, socksRequest } from '../proxy/socks/client';
import { decodeFrame, encodeFrame } from '../proxy/socks/frame';
import { reachProxy } from '../proxy/tunnel/route';
import type { RouteAttempt } from '../proxy/tunnel/route-attempt';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import { routerFor } from '../routing/router';
import type { Target } from '../routing/target';
import { canonicalHost, speaksHttp } from '../settings/host';
import type { Options } from '../settings/options';
import { tcpTarget } from './connect';

export interface BindOptions extends CommandOptions {
  /** The peer that is expected to connect. Most proxies admit no other. */
  host: string;
  /** Proxies differ on what this means, and most ignore it; 0. */
  port?: number | undefined;
}

/** A port on the proxy that waits for one connection. */
export interface Binding {
  readonly host: string;
  readonly port: number;
  /** Resolves when the peer has connected. */
  accept(): Promise<{ socket: Socket; host: string; port: number }>;
  /** Stops waiting, so that `accept()` rejects with an `AbortError`, or closes the connection. */
  close(): void;
}

/** Has the SOCKS proxy listen for one inbound connection. */
export async function bind({ host, port = 0, ...options }: BindOptions): Promise<Binding> {
  const target = { ...tcpTarget({ host, port: port || 1 }), port };
  const { socket: control, address, next } = await command('bind', target, options);
  const closing = new AbortController();
  const accepted = next().then(
    ({ address: peer }) => ({
      socket: control.off('error', ignore),
      host: isSpecified(peer.host) ? peer.host : target.host,
      port: peer.port,
    }),
    (error: unknown) => Promise.reject((closing.signal.reason ?? error) as Error),
  );
  accepted.catch(() => control.destroy());
  const close = (): void => {
    closing.abort();
    control.destroy();
  };
  return { ...address, accept: () => accepted, close };
}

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
    const frame = encodeFrame(tcpTarget({ host, port }), Buffer.from(data));
    await new Promise<void>((resolve, reject) =>
      this.#udp.send(frame, (error) => (error ? reject(error) : resolve())),
    );
  }

  close(): void {
    this.#control.destroy();
  }

  #receive(bytes: Buffer): void {
    const frame = decodeFrame(bytes);
    // RFC 1928 has a client that does not join fragments drop them.
    const isWhole = bytes[2] === 0;
    if (typeof frame !== 'string' && isWhole) this.emit('message', frame.data, frame.address);
  }
}

/** Asks the SOCKS5 proxy to relay UDP datagrams. */
export async function associate(options: CommandOptions = {}): Promise<Association> {
  const anySender: Target = { scheme: 'tcp', host: '0.0.0.0', port: 0 };
  const { socket: control, address } = await command('associate', anySender, options);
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

export interface CommandOptions extends Options {
  /** Gives up the request to the proxy. */
  signal?: AbortSignal | undefined;
}

/** Sends BIND or UDP ASSOCIATE to the configured proxy. No bypass rule applies: there is no direct way. */
async function command(
  name: 'bind' | 'associate',
  target: Target,
  { signal, ...options }: CommandOptions,
): Promise<SocksGrant> {
  const router = routerFor(options);
  const { settings } = router;
  const source = settings.proxyFor('tcp') ?? settings.proxyFor('https') ?? settings.proxyFor('http');
  const need = `${name}() needs ${name === 'bind' ? 'a SOCKS proxy' : 'one SOCKS5 proxy'}; set it to socks5h://host:port`;
  if (!source) throw configError('PROXYWIDE_PROXY', need);

  const routing = router.routingOf(source);
  const setup = new ConnectionSetup({ settings: router.settingsOf(routing), target, signal });
  const send = async (attempt: RouteAttempt): Promise<SocksGrant> => {
    const proxy = attempt.route.at(-1);
    const canSendUdp = attempt.route.length === 1 && proxy?.scheme.startsWith('socks5');
    if (!proxy || (speaksHttp(proxy) as boolean) || (name === 'associate' && !canSendUdp))
      throw configError(source.name, need);
    const grant = await socksRequest({ attempt, proxy, reach: () => reachProxy(attempt) }, name, target);
    // An unspecified address stands for the one at which we reached the proxy.
    const host = [grant.address.host, proxy.host].find(isSpecified) ?? grant.socket.remoteAddress;
    return { ...grant, address: { host: host ?? 'localhost', port: grant.address.port } };
  };
  return setup.run(routing, send).catch((error: Error) => Promise.reject(reportError(error)));
}

/** Whether a host names one machine, as 0.0.0.0 and :: do not. */
function isSpecified(host: string): boolean {
  return !['0.0.0.0', '::', '::ffff:0:0'].includes(canonicalHost(host) ?? '::');
}
