import dns from 'node:dns';
import { networkInterfaces } from 'node:os';
import { BoundedMap } from '../../common/bounded-map';
import { clearTimeout, now, setTimeout } from '../../common/timers';
import { isIpv4, parseIp, parseIpRange } from '../ip';

const ANSWER_LIFETIME = 60_000;
const LOOKUP_LIMIT = 5000;

interface Lookup {
  expires: number;
  /** Addresses joined by `;`, as the `Ex` helpers give them. Empty if the name does not resolve. */
  answer: string | Promise<string>;
}

/** What a PAC script may learn about the network. Answers are kept for a minute, failures too. */
export class Network {
  readonly #lookups = new BoundedMap<string, Lookup>(500);
  #own: Lookup | undefined;

  /** A string if the answer is at hand. */
  resolve(name: string): string | Promise<string> {
    if (parseIp(name) !== undefined) return name;
    const cached = this.#lookups.get(name);
    if (cached && cached.expires > now()) return cached.answer;
    const lookup: Lookup = {
      expires: now() + ANSWER_LIFETIME,
      answer: lookUp(name).then((answer) => (lookup.answer = answer)),
    };
    return this.#lookups.set(name, lookup).answer;
  }

  /** Answers the helpers that need no look-up. */
  ask(question: string, first: string, second: string): string {
    if (question === 'inNet') return isInNetwork(first, second) ? 'yes' : '';
    if (question === 'sort') return sortAddresses(first);
    if (!this.#own || this.#own.expires <= now()) {
      this.#own = { expires: now() + ANSWER_LIFETIME, answer: ownAddresses() };
    }
    return this.#own.answer as string;
  }
}

function lookUp(name: string): Promise<string> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, LOOKUP_LIMIT, '').unref();
    if (!/^[^\s\0]{1,255}$/.test(name)) return resolve('');
    dns.lookup(name, { all: true }, (error, found) => {
      clearTimeout(timer);
      resolve(error ? '' : found.map(({ address }) => address).join(';'));
    });
  });
}

function ownAddresses(): string {
  const all = Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? []);
  const usable = all.filter(({ internal, address }) => !internal && !/^(fe80:|169\.254\.)/.test(address));
  return usable.map(({ address }) => address).join(';');
}

function isInNetwork(addresses: string, prefixes: string): boolean {
  const ranges = prefixes.split(';').map((prefix) => parseIpRange(prefix.trim()));
  return addresses.split(';').some((address) => {
    const ip = parseIp(address);
    return ranges.some(
      (range) =>
        range &&
        ip !== undefined &&
        isIpv4(ip) === isIpv4(range.first) &&
        ip >= range.first &&
        ip <= range.last,
    );
  });
}

/** IPv6 first, then IPv4, each ascending. Empty if any entry is not an address. */
function sortAddresses(list: string): string {
  const ranked: [bigint, string][] = [];
  for (const address of list.split(';').map((text) => text.trim())) {
    const ip = parseIp(address);
    if (ip === undefined) return '';
    ranked.push([isIpv4(ip) ? ip + (1n << 128n) : ip, address]);
  }
  return ranked
    .sort(([a], [b]) => Number(a - b))
    .map(([, address]) => address)
    .join(';');
}
