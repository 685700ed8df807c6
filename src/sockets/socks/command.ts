import type { Socket } from 'node:net';
import { routerFor } from '../../routing/current';
import { runSetup } from '../connect';
import { configError } from '../../common/errors';
import { compile } from '../../routing/compile';
import type { Target } from '../../routing/target';
import { type Address, canonicalHost } from '../../settings/host';
import type { Options } from '../../settings/options';
import { speaksHttp } from '../../settings/proxy-url';
import { ConnectionSetup } from '../../tunnel/setup';
import { reachProxy } from '../../tunnel/route';
import { type SocksGrant, socksRequest } from '../../tunnel/socks';

export interface CommandOptions extends Options {
  /** Gives up the request to the proxy. */
  signal?: AbortSignal;
}

/** @internal */
export interface Granted {
  readonly control: Socket;
  /** Where the proxy listens. */
  readonly address: Address;
  readonly next: SocksGrant['next'];
}

/** @internal Sends BIND or UDP ASSOCIATE to the configured proxy. No bypass rule applies: there is no direct way. */
export async function command(
  name: 'bind' | 'associate',
  target: Target,
  { signal, ...options }: CommandOptions,
): Promise<Granted> {
  const { settings } = routerFor(options);
  const source = settings.proxyFor('tcp') ?? settings.proxyFor('https') ?? settings.proxyFor('http');
  const need = `${name}() needs ${name === 'bind' ? 'a SOCKS proxy' : 'one SOCKS5 proxy'}; set it to socks5h://host:port`;
  if (!source) throw configError('PROXYWIDE_PROXY', need);

  const setup = new ConnectionSetup({ settings, target });
  return runSetup(setup, signal, () =>
    setup.run(compile(source.value, source.name, settings), async (attempt) => {
      const proxy = attempt.route.at(-1);
      const canSendUdp = attempt.route.length === 1 && proxy?.scheme.startsWith('socks5');
      if (!proxy || (speaksHttp(proxy) as boolean) || (name === 'associate' && !canSendUdp))
        throw configError(source.name, need);
      const reach = (): Promise<Socket> => reachProxy(attempt);
      const {
        socket: control,
        address,
        next,
      } = await socksRequest(attempt, await reach(), proxy, name, target, reach);
      // An unspecified address stands for the one at which we reached the proxy.
      const host = [address.host, proxy.host].find(isSpecified) ?? control.remoteAddress ?? 'localhost';
      return { control, address: { host, port: address.port }, next };
    }),
  );
}

/** @internal Whether a host names one machine, as 0.0.0.0 and :: do not. */
export function isSpecified(host: string): boolean {
  return !['0.0.0.0', '::', '::ffff:0:0'].includes(canonicalHost(host) ?? '::');
}
