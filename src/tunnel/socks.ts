import dns from 'node:dns';
import { EventEmitter } from 'node:events';
import { type LookupFunction, type Socket, isIP } from 'node:net';
import { SocksClient, type SocksProxy } from 'socks';
import { codeOf } from '../common/errors';
import { type Address, canonicalHost } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import { askForSecret } from './auth/secret';
import { failure, notAProxy } from './failures';
import type { RouteAttempt } from './route-attempt';
import { socksFailure } from './socks-failures';
import { receive } from './wire';

export type SocksCommand = 'connect' | 'bind' | 'associate';

/** Sizes in bytes of the first two replies of SOCKS5. */
const METHOD_REPLY = 2;
const LOGIN_REPLY = 2;

export interface SocksGrant {
  /** The address in the proxy's reply. */
  readonly address: Address;
  /** For `bind`: waits for the second reply, which names the peer that connected. */
  next(): Promise<SocksGrant>;
}

/**
 * What `socks` takes for a socket. Given the real one, it would make it flow and emit leftover bytes
 * to nobody, a moment after we have handed it on.
 */
class Pipe extends EventEmitter {
  socket: Socket | undefined;
  /** Called when `socks` has emitted any leftover bytes. */
  resume = (): void => {};

  write(bytes: Buffer): void {
    this.socket?.write(bytes);
  }

  pause(): void {}

  destroy(): void {}
}

/** Runs a SOCKS handshake on a socket that is connected to the proxy. */
export async function socksRequest(
  attempt: RouteAttempt,
  socket: Socket,
  proxy: ProxyServer,
  command: SocksCommand,
  destination: Address,
): Promise<SocksGrant> {
  const type = proxy.scheme.startsWith('socks4') ? 4 : 5;
  const credentials = await credentialsFor(attempt, proxy, type);
  const host = await nameToSend(attempt, proxy, destination.host);
  attempt.waitingFor = 'did not finish the SOCKS handshake';

  const pipe: Pipe = Object.assign(new Pipe(), { socket });
  const client = new SocksClient({
    command,
    proxy: { host: proxy.host, port: proxy.port, type, ...credentials },
    destination: { host, port: destination.port },
    // Its timer cannot be cleared. Ours bounds the wait, so its own only has to come later.
    timeout: Math.min(attempt.params.settings.timeout() + 1000, 2 ** 31 - 1),
  });
  // Its errors carry the options, password and all, so only their message goes further.
  const outcomes: (Address | string)[] = [];
  let wake = (): void => {};
  const record = (outcome: Address | string): void => void (outcomes.push(outcome), wake());
  client.on('error', (error) => record(error.message));
  client.on('bound', (event) => record(event.remoteHost ?? destination));
  client.on('established', (event) => {
    // The pending timer keeps `pipe` for a while; it must not keep the socket.
    pipe.socket = undefined;
    pipe.on('data', (rest: Buffer) => socket.unshift(rest));
    pipe.resume = (): void => {
      pipe.removeAllListeners().resume = (): void => {};
      client.removeAllListeners().on('error', () => {});
      record(event.remoteHost ?? destination);
    };
  });
  client.connect(pipe as unknown as Socket);

  let received = 0;
  const next = async (): Promise<SocksGrant> => {
    while (outcomes.length === 0) {
      const recorded = new Promise<undefined>((resolve) => (wake = (): void => resolve(undefined)));
      const bytes = await (pipe.socket ? Promise.race([receive(attempt, socket), recorded]) : recorded);
      if (!bytes) continue;
      if (received === 0 && bytes[0] !== type && (type === 5 || bytes[0] !== 0))
        throw notAProxy(attempt, bytes, `SOCKS${type}`);
      // Some servers send more after rejecting a login, and `socks` would trip over that and lose the verdict.
      const size = type === 5 && received === METHOD_REPLY && credentials.userId ? LOGIN_REPLY : bytes.length;
      if (bytes.length > size) socket.unshift(bytes.subarray(size));
      received += Math.min(size, bytes.length);
      pipe.emit('data', bytes.subarray(0, size));
    }
    const outcome = outcomes.shift() as Address | string;
    if (typeof outcome === 'string') throw socksFailure(attempt, outcome, credentials.userId !== undefined);
    return { address: outcome, next };
  };
  return next();
}

async function credentialsFor(
  attempt: RouteAttempt,
  proxy: ProxyServer,
  type: 4 | 5,
): Promise<Partial<SocksProxy>> {
  // SOCKS5 sends a password only if the proxy picks that method, which makes it an answer to a challenge.
  const secret = type === 5 ? await askForSecret(attempt, proxy, ['SOCKS5']) : undefined;
  const login = proxy.login ?? secret?.login;
  if (login && Math.max(Buffer.byteLength(login.username), Buffer.byteLength(login.password())) > 255) {
    throw failure(
      attempt,
      'ERR_PROXY_CONFIG',
      'cannot take a user name or password of over 255 bytes',
      'Use a shorter one',
    );
  }
  return { ...secret?.socks, userId: login?.username, password: login?.password() };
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

  const { lookup = dns.lookup as LookupFunction, family: wanted } = attempt.params.socketOptions ?? {};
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
    attempt.reached = true;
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
