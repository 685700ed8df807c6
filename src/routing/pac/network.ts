import dgram from 'node:dgram';
import type { LookupAddress } from 'node:dns';
import os from 'node:os';
import { attempt } from '../../common/attempt';
import { BoundedMap } from '../../common/bounded-map';
import { codeOf, isLocalShortage } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { now } from '../../common/timers';

/** How long answers are cached. The machine's own addresses change with a VPN, and cost little to find. */
const LIFETIME_MS = { name: 60_000, own: 5000 };

/** Addresses joined by `;`, as the `Ex` helpers give them, and empty if there is none. Rejects if this machine could not ask. */
type Answer = string | Promise<string>;

interface CacheEntry {
  expires: number;
  answer: Answer;
}

/** What a PAC script may learn about the network. Answers are cached for a while, failures too. */
export class Network {
  readonly #names = new BoundedMap<string, CacheEntry>(500);
  #own: CacheEntry | undefined;

  resolve(name: string): Answer {
    return (fresh(this.#names.get(name)) ?? this.#names.set(name, cacheEntry(lookUp(name), LIFETIME_MS.name)))
      .answer;
  }

  ownAddresses(): Answer {
    const resolve = async (name: string): Promise<string[]> => (await this.resolve(name)).split(';');
    this.#own = fresh(this.#own) ?? cacheEntry(findOwnAddresses(resolve), LIFETIME_MS.own);
    return this.#own.answer;
  }
}

function fresh(entry: CacheEntry | undefined): CacheEntry | undefined {
  return entry && entry.expires > now() ? entry : undefined;
}

function cacheEntry(addresses: Promise<string[]>, lifetimeMs: number): CacheEntry {
  const answer = addresses.then(
    (list) => {
      entry.expires = now() + lifetimeMs;
      entry.answer = list.join(';');
      return entry.answer;
    },
    (error: unknown) => {
      entry.expires = 0;
      throw error;
    },
  );
  const entry: CacheEntry = { expires: Infinity, answer };
  return entry;
}

function lookUp(name: string): Promise<string[]> {
  return new Promise((resolve, reject) => {
    if (!/^[^\s\0]{1,255}$/.test(name)) return resolve([]);
    sharedLookup(name, { all: true }, (error, found) => {
      if (error && isLocalShortage(error)) reject(error);
      else resolve(error ? [] : (found as LookupAddress[]).map(({ address }) => address));
    });
  });
}

/** The destinations whose routes Chromium asks for. Nothing is sent to them. */
const INTERNET = ['8.8.8.8', '2001:4860:4860::8888'];
const PRIVATE_NETWORKS = ['10.0.0.0', '172.16.0.0', '192.168.0.0', 'fc00::'];

const LOOPBACK_OR_NONE = /^(127\.|::1?$|0\.0\.0\.0$|$)/;
const LINK_LOCAL = /^(169\.254\.|fe[89ab].:)/i;

/**
 * The machine's addresses as Chromium finds them for `myIpAddress()`: those that lead to the internet, else
 * those of its host name, else those that lead to a private network. Link-local ones are the last resort.
 */
async function findOwnAddresses(resolve: (name: string) => Promise<string[]>): Promise<string[]> {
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

/** The source address for each destination. If UDP is barred, those of all interfaces, where they can be listed. */
async function sourcesFor(destinations: string[]): Promise<string[]> {
  const results = await Promise.allSettled(destinations.map(sourceFor));
  for (const result of results) {
    // Without an address of its family, a machine has no route, which is an answer.
    const hasFailed = result.status === 'rejected' && codeOf(result.reason) !== 'EADDRNOTAVAIL';
    if (hasFailed && isLocalShortage(result.reason)) throw result.reason;
  }
  const isBarred = (result: PromiseSettledResult<string>): boolean =>
    result.status === 'rejected' && /^(ERR_ACCESS_DENIED|EPERM|EACCES)$/.test(codeOf(result.reason) ?? '');
  if (results.every(isBarred)) {
    const interfaces = attempt(() => os.networkInterfaces()) ?? {};
    return Object.values(interfaces).flatMap((list = []) => list.map(({ address }) => address));
  }
  return results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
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
