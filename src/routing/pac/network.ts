import dgram from 'node:dgram';
import type { LookupAddress } from 'node:dns';
import os from 'node:os';
import { BoundedMap } from '../../common/bounded-map';
import { codeOf, isLocalShortage } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { now } from '../../common/timers';

/** The machine's own addresses change when a VPN comes up, and cost little to find. */
const LIFETIME = { name: 60_000, own: 5000 };

/** Addresses joined by `;`, as the `Ex` helpers give them, and empty if there is none. Rejects if this machine could not ask. */
type Answer = string | Promise<string>;

interface Kept {
  expires: number;
  answer: Answer;
}

/** What a PAC script may learn about the network. Answers are kept for a while, failures too. */
export class Network {
  readonly #names = new BoundedMap<string, Kept>(500);
  #own: Kept | undefined;

  resolve(name: string): Answer {
    return (fresh(this.#names.get(name)) ?? this.#names.set(name, keep(lookUp(name), LIFETIME.name))).answer;
  }

  ownAddresses(): Answer {
    const resolve = async (name: string): Promise<string[]> => (await this.resolve(name)).split(';');
    this.#own = fresh(this.#own) ?? keep(findOwnAddresses(resolve), LIFETIME.own);
    return this.#own.answer;
  }
}

function fresh(kept: Kept | undefined): Kept | undefined {
  return kept && kept.expires > now() ? kept : undefined;
}

function keep(addresses: Promise<string[]>, lifetime: number): Kept {
  const answer = addresses.then(
    (list) => {
      kept.expires = now() + lifetime;
      return (kept.answer = list.join(';'));
    },
    (error: unknown) => {
      kept.expires = 0;
      throw error;
    },
  );
  const kept: Kept = { expires: Infinity, answer };
  return kept;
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
