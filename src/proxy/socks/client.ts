import { type Socket, isIP } from 'node:net';
import { codeOf } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { type Address, canonicalHost } from '../../settings/host';
import type { ProxyServer } from '../../settings/proxy-setting';
import { failure } from '../tunnel/failures';
import type { RouteAttempt } from '../tunnel/route-attempt';
import { type CommandName, SocksCommand } from './command';
import { logInToSocks5, socksCredentials } from './login';
import { SocksWire } from './wire';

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
