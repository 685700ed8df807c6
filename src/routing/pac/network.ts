import dns from 'node:dns';
import { BoundedMap } from '../../common/bounded-map';
import { clearTimeout, now, setTimeout } from '../../common/timers';
import { findOwnAddresses } from './own-addresses';

/** The machine's own addresses change when a VPN comes up, and cost little to find. */
const LIFETIME = { name: 60_000, own: 5000 };
const LOOKUP_LIMIT = 5000;

/** Addresses joined by `;`, as the `Ex` helpers give them, and empty if there is none. Never rejects. */
type Answer = string | Promise<string>;

interface Kept {
  readonly expires: number;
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
  const answer = addresses.catch(() => []).then((list) => (kept.answer = list.join(';')));
  const kept: Kept = { expires: now() + lifetime, answer };
  return kept;
}

function lookUp(name: string): Promise<string[]> {
  return new Promise((resolve) => {
    if (!/^[^\s\0]{1,255}$/.test(name)) return resolve([]);
    const timer = setTimeout(resolve, LOOKUP_LIMIT, []).unref();
    dns.lookup(name, { all: true }, (error, found) => {
      clearTimeout(timer);
      resolve(error ? [] : found.map(({ address }) => address));
    });
  });
}
