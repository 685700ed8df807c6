import { type Socket, isIP } from 'node:net';
import { codeOf } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { type Address, canonicalHost } from '../../settings/host';
import type { ProxyServer } from '../../settings/proxy-setting';
import { failure } from '../tunnel/failures';
import type { RouteAttempt } from '../tunnel/route-attempt';
import { encodeAddress, ipv4Bytes } from './address';
import { logInToSocks5, socksCredentials } from './login';
import { SocksWire, brokenSocks, socksRefusal } from './wire';

const COMMANDS = { connect: 1, bind: 2, associate: 3 };
const GRANTED = { socks4: 90, socks5: 0 };
/** In SOCKS4a, this address says that a name follows. */
const NAME_FOLLOWS = [0, 0, 0, 1];

type SocksCommand = keyof typeof COMMANDS;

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
  command: SocksCommand,
  destination: Address,
  reconnect?: () => Promise<Socket>,
): Promise<SocksGrant> {
  const credentials = await socksCredentials(attempt, proxy);
  const host = await attempt.locally(nameToSend(attempt, proxy, destination.host));
  const address = { host, port: destination.port };
  attempt.waitingFor = 'did not finish the SOCKS handshake';
  let wire = new SocksWire(attempt, socket);
  if (proxy.scheme.startsWith('socks4')) {
    wire.write(socks4Request(command, address, credentials.login?.username ?? ''));
    await wire.expectVersion(4);
    return grant(wire, readSocks4Reply, command === 'bind');
  }
  wire = await logInToSocks5(wire, proxy, credentials, reconnect);
  wire.write(Buffer.of(5, COMMANDS[command], 0), encodeAddress(address));
  return grant(wire, readSocks5Reply, command === 'bind');
}

async function grant(
  wire: SocksWire,
  readReply: (wire: SocksWire) => Promise<Address>,
  hasSecondReply: boolean,
): Promise<SocksGrant> {
  const address = await readReply(wire);
  if (!hasSecondReply) wire.putBack();
  return { socket: wire.socket, address, next: () => grant(wire, readReply, false) };
}

function socks4Request(command: SocksCommand, { host, port }: Address, user: string): Buffer {
  const isAddress = isIP(host) === 4;
  return Buffer.concat([
    Buffer.of(4, COMMANDS[command], port >> 8, port & 0xff, ...(isAddress ? ipv4Bytes(host) : NAME_FOLLOWS)),
    Buffer.from(isAddress ? `${user}\0` : `${user}\0${host}\0`),
  ]);
}

async function readSocks4Reply(wire: SocksWire): Promise<Address> {
  const reply = (await wire.read(2)).readUInt8(1);
  if (reply !== GRANTED.socks4) throw socksRefusal(wire.attempt, 4, reply);
  const rest = await wire.read(6);
  return { host: rest.subarray(2).join('.'), port: rest.readUInt16BE(0) };
}

async function readSocks5Reply(wire: SocksWire): Promise<Address> {
  const head = await wire.read(2);
  if (head[1] !== GRANTED.socks5) throw socksRefusal(wire.attempt, 5, head.readUInt8(1));
  if (head[0] !== 5) throw brokenSocks(wire.attempt, 'its reply is not of version 5');
  await wire.read(1);
  return wire.readAddress();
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
