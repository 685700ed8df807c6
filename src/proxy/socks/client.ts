import { EventEmitter } from 'node:events';
import { type Socket, isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import { codeOf } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { type Address, canonicalHost } from '../../settings/host';
import type { ProxyServer } from '../../settings/proxy-server';
import { failure } from '../tunnel/failures';
import type { RouteAttempt } from '../tunnel/route-attempt';
import { FRAME_START_BYTES, addressEnd, loadSocksPackage, shortened } from './frame';
import { logInToSocks5, socksCredentials } from './login';
import { SocksWire, brokenSocks, socksRefusal } from './wire';

export interface SocksGrant {
  /** The connection that the proxy granted the request on: the one given, unless it had to be replaced. */
  readonly socket: Socket;
  /** The address in the proxy's reply. */
  readonly address: Address;
  /** For `bind`: waits for the second reply, which names the peer that connected. */
  next(): Promise<SocksGrant>;
}

/**
 * Runs a SOCKS handshake on a socket that is connected to the proxy. `reconnect` gives a new connection, on which
 * to offer GSSAPI to a proxy that has refused all else.
 */
export async function socksRequest(
  attempt: RouteAttempt,
  socket: Socket,
  proxy: ProxyServer,
  name: CommandName,
  destination: Address,
  reconnect?: () => Promise<Socket>,
): Promise<SocksGrant> {
  // Before a password goes out, so that a missing package costs no login.
  loadSocksPackage();
  const credentials = await socksCredentials(attempt, proxy);
  const host = await attempt.locally(nameToSend(attempt, proxy, destination.host));
  const address = { host, port: destination.port };
  attempt.waitingFor = 'did not finish the SOCKS handshake';
  let wire = new SocksWire(attempt, socket);
  let command: SocksCommand;
  if (proxy.scheme.startsWith('socks4')) {
    command = new SocksCommand(wire, 4, name, address, credentials.login?.username);
    await wire.expectVersion(4);
  } else {
    wire = await logInToSocks5(wire, proxy, credentials, reconnect);
    command = new SocksCommand(wire, 5, name, address);
  }
  return grant(wire, command, name === 'bind');
}

async function grant(wire: SocksWire, command: SocksCommand, hasSecondReply: boolean): Promise<SocksGrant> {
  const address = await command.reply();
  if (!hasSecondReply) wire.putBack();
  return { socket: wire.socket, address, next: () => grant(wire, command, false) };
}

/** `socks4` and `socks5` resolve names here. `socks4a` and `socks5h` leave that to the proxy. */
async function nameToSend(attempt: RouteAttempt, proxy: ProxyServer, written: string): Promise<string> {
  const host = canonicalHost(written) ?? '';
  if (isIP(host) === 6 && proxy.scheme === 'socks4') {
    throw failure(
      attempt,
      'ERR_PROXY_CONFIG',
      'speaks SOCKS4, which has no IPv6',
      'Use socks5h:// or socks4a://',
    );
  }
  if (host.length > 255)
    throw failure(attempt, 'ERR_PROXY_CONFIG', 'cannot take a name that long', 'Correct the host');
  if (isIP(host) || proxy.scheme === 'socks4a' || proxy.scheme === 'socks5h') return host;

  const { lookup = sharedLookup, family: wanted } = attempt.params.socketOptions ?? {};
  const family = proxy.scheme === 'socks4' ? 4 : wanted;
  try {
    const addresses = await new Promise<string[]>((resolve, reject) => {
      lookup(host, { family, all: true }, (error, found) => {
        if (error) reject(error);
        else resolve(typeof found === 'string' ? [found] : found.map(({ address }) => address));
      });
    });
    // We cannot tell whether the proxy has IPv6.
    return addresses.find((address) => isIP(address) === 4) ?? addresses[0] ?? host;
  } catch (cause) {
    attempt.progress = 'answered';
    const remedy = `Use ${proxy.scheme === 'socks4' ? 'socks4a' : 'socks5h'}:// to let the proxy resolve it`;
    throw failure(
      attempt,
      codeOf(cause) ?? 'ENOTFOUND',
      `needs ${host} resolved here, which failed`,
      remedy,
      {
        cause,
      },
    );
  }
}

// The `socks` package writes each SOCKS command and reads its replies. It runs on a stand-in for the socket,
// because with the real one it would dial, log in, time out and set the socket flowing in ways of its own.

type CommandName = 'connect' | 'bind' | 'associate';

/** The reply code that grants a request, by version. */
const GRANTED = { 4: 90, 5: 0 };
const SOCKS4_REPLY_BYTES = 8;
const NO_LOGIN_NEEDED = Buffer.of(5, 0);
const UNSPECIFIED: Address = { host: '0.0.0.0', port: 0 };

/** One command on a connection that has logged in. The constructor sends it. */
class SocksCommand {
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
    const client = new (loadSocksPackage().SocksClient)({ command, destination, proxy });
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
    const head = await wire.peek(2);
    if (head[1] !== GRANTED[version]) throw socksRefusal(wire.attempt, version, head.readUInt8(1));
    if (version === 5 && head[0] !== 5) throw brokenSocks(wire.attempt, 'its reply is not of version 5');
    const size = version === 4 ? SOCKS4_REPLY_BYTES : addressEnd(await wire.peek(FRAME_START_BYTES));
    if (size === undefined) throw brokenSocks(wire.attempt, 'its reply has an unknown address type');
    this.#standIn.emit('data', await wire.read(size));
    const address = this.#replies.shift()?.remoteHost;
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
