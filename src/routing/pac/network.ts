import type { LookupAddress } from 'node:dns';
import { BoundedMap } from '../../common/bounded-map';
import { isLocalShortage } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { now } from '../../common/timers';
import { findOwnAddresses } from './own-addresses';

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
