import dgram from 'node:dgram';
import os from 'node:os';
import { codeOf, isLocalShortage } from '../../common/errors';

/** The destinations whose routes Chromium asks for. Nothing is sent to them. */
const INTERNET = ['8.8.8.8', '2001:4860:4860::8888'];
const PRIVATE_NETWORKS = ['10.0.0.0', '172.16.0.0', '192.168.0.0', 'fc00::'];

const LOOPBACK_OR_NONE = /^(127\.|::1?$|0\.0\.0\.0$|$)/;
const LINK_LOCAL = /^(169\.254\.|fe[89ab].:)/i;

/**
 * The machine's addresses as Chromium finds them for `myIpAddress()`: those that lead to the internet, else
 * those of its host name, else those that lead to a private network. Link-local ones are the last resort.
 */
export async function findOwnAddresses(resolve: (name: string) => Promise<string[]>): Promise<string[]> {
  const steps = [
    (): Promise<string[]> => sourcesFor(INTERNET),
    (): Promise<string[]> => resolve(os.hostname()),
    (): Promise<string[]> => sourcesFor(PRIVATE_NETWORKS),
  ];
  const linkLocal = new Set<string>();
  for (const step of steps) {
    const usable = new Set<string>();
    for (const address of await step()) {
      if (!LOOPBACK_OR_NONE.test(address)) (LINK_LOCAL.test(address) ? linkLocal : usable).add(address);
    }
    if (usable.size > 0) return [...usable];
  }
  return [...linkLocal];
}

/** Where the process may not open UDP sockets, the addresses of all interfaces stand in. */
async function sourcesFor(destinations: string[]): Promise<string[]> {
  const results = await Promise.allSettled(destinations.map(sourceFor));
  for (const result of results) {
    // Without an address of its family, a machine has no route, which is an answer.
    const hasFailed = result.status === 'rejected' && codeOf(result.reason) !== 'EADDRNOTAVAIL';
    if (hasFailed && isLocalShortage(result.reason)) throw result.reason;
  }
  const isBarred = (result: PromiseSettledResult<string>): boolean =>
    result.status === 'rejected' && /^(ERR_ACCESS_DENIED|EPERM|EACCES)$/.test(codeOf(result.reason) ?? '');
  if (results.every(isBarred)) return interfaceAddresses();
  return results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
}

/** Empty where the process may not list them either. */
function interfaceAddresses(): string[] {
  try {
    return Object.values(os.networkInterfaces()).flatMap((list = []) => list.map(({ address }) => address));
  } catch {
    return [];
  }
}

/** The address that packets to `destination` would come from. Connecting a UDP socket only picks the route. */
async function sourceFor(destination: string): Promise<string> {
  const family = destination.includes(':') ? 6 : 4;
  const socket = dgram.createSocket({
    type: `udp${family}`,
    lookup: (address, _, found) => queueMicrotask(() => found(null, address, family)),
  });
  try {
    await new Promise<void>((resolve, reject) => {
      socket.unref().on('error', reject);
      // Exclusive, or a cluster's worker would share one socket of the primary's.
      socket.bind({ port: 0, exclusive: true }, resolve);
    });
    await new Promise<void>((resolve, reject) => {
      socket
        .on('error', reject)
        .connect(80, destination, (error?: Error) => (error ? reject(error) : resolve()));
    });
    return socket.address().address.replace(/%.*/, '');
  } finally {
    socket.close();
  }
}
