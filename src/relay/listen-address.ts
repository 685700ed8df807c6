import dns from 'node:dns/promises';
import { configError } from '../common/errors';
import type { Address } from '../settings/host';
import { isLoopback } from './gate';

/**
 * The address that a relay binds for the arguments of `listen()`. Nothing else reaches `net.Server`, which
 * reads an object, a path or an empty host as leave to bind every interface.
 */
export async function listenAddress(where: unknown, named: unknown, hasLogin: boolean): Promise<Address> {
  const given = typeof where === 'object' && where !== null ? where : { port: where };
  const { port = 0, host = named ?? '127.0.0.1', ...others } = given as { port?: unknown; host?: unknown };
  const isPort = /^\d{1,5}$/.test(String(port ?? 0)) && Number(port) <= 65535;
  if (!isPort || typeof host !== 'string' || Object.keys(others).length > 0) {
    throw configError('of listen()', 'it takes a port from 0 to 65535 and a host, or { port, host }');
  }
  if (hasLogin) return { host, port: Number(port) };

  // A name such as relay.localhost may resolve to any address, so the address is checked and bound.
  const address = isLoopback(host) ? (await dns.lookup(host)).address : host;
  if (isLoopback(address)) return { host: address, port: Number(port) };
  throw configError(
    `address ${host}`,
    'a relay without a login would be open to all; bind loopback, or set a login',
  );
}
