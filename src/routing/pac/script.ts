import dgram from 'node:dgram';
import type { LookupAddress } from 'node:dns';
import os from 'node:os';
import { attempt } from '../../common/attempt';
import { BoundedMap } from '../../common/bounded-map';
import { codeOf, isLocalShortage } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { sharedLookup } from '../../common/lookup';
import { now } from '../../common/timers';
import { type Answerer, type Job, OWN_ADDRESSES, type Outcome, type Runner } from './engine/protocol';
import { ScriptError } from './error';
import { EngineQueue, NO_THREAD_NOTE } from './runner';

const queue = new EngineQueue();
const unused = new FinalizationRegistry((id: number) => {
  queue.take((runner) => runner.run({ kind: 'unload', id }, () => '')).catch(() => {});
});
let scripts = 0;

/** A PAC script, compiled once. Its methods reject with a `ScriptError` if it cannot be used. */
export class PacScript {
  readonly text: string;
  readonly #id = ++scripts;
  readonly #network = new Network();
  readonly #asksOwnAddress: boolean;

  constructor(text: string) {
    this.text = text;
    this.#asksOwnAddress = text.includes('myIpAddress');
    unused.register(this, this.#id);
  }

  async compile(): Promise<void> {
    await this.#complete((runner, lookups) => this.#load(runner, lookups));
  }

  async find(url: string, host: string): Promise<string> {
    const call: Job = { kind: 'call', id: this.#id, url, host };
    const result = await this.#complete(async (runner, lookups) => {
      const outcome = await runner.run(call, lookups.yielding);
      if (outcome.kind !== 'not loaded') return outcome;
      const loaded = await this.#load(runner, lookups);
      return loaded.kind === 'done' ? runner.run(call, lookups.yielding) : loaded;
    });
    if (result !== undefined) return result;
    throw new ScriptError(`returned no string for ${host}; it must return "DIRECT" or "PROXY host:port"`);
  }

  #load(runner: Runner, lookups: Lookups): Promise<Outcome> {
    return runner.run({ kind: 'load', id: this.#id, text: this.text }, lookups.waiting);
  }

  /** Repeats `attempt` until it is not stopped for a look-up. */
  async #complete(
    attempt: (runner: Runner, lookups: Lookups) => Promise<Outcome>,
  ): Promise<string | undefined> {
    const lookups = new Lookups(this.#network);
    // Ahead of the run, so that `if (!ready) { ready = true; ip = myIpAddress(); }` is never stopped halfway.
    if (this.#asksOwnAddress) await lookups.waiting(OWN_ADDRESSES);
    for (;;) {
      const outcome = await queue.take((runner) => attempt(runner, lookups));
      if (outcome.kind === 'done') return outcome.result;
      if (outcome.kind === 'failed') throw new ScriptError(outcome.problem);
      await lookups.beforeRestart();
    }
  }
}

const MAX_NAMES = 50;

/**
 * The look-ups of one request. They are synchronous to the script, so its run waits for each. If another
 * request wants the engine meanwhile, the run is stopped, and starts again when the answer is in. Chromium
 * does the same, and likewise lets a script finish if it does not ask the same on its next start.
 */
class Lookups {
  readonly #network: Network;
  readonly #answers = new Map<string, string | Promise<string>>();
  #lastAsked = '';
  /** The name that the last run was stopped for, until this run has asked for it again. */
  #expected: string | undefined;
  #isRepeatable = true;

  constructor(network: Network) {
    this.#network = network;
  }

  /** Answers a look-up, however long it takes. */
  readonly waiting = (name: string): string | Promise<string> => {
    this.#lastAsked = name;
    if (name === this.#expected) this.#expected = undefined;
    const answer = this.#answers.get(name) ?? this.#lookUp(name);
    if (typeof answer !== 'string' && this.#expected !== undefined) this.#isRepeatable = false;
    return answer;
  };

  /** Answers a look-up, or stops the run as soon as another request waits for the engine. */
  readonly yielding: Answerer = (name) => {
    const answer = this.waiting(name);
    return typeof answer === 'string' || !this.#isRepeatable
      ? answer
      : Promise.race([answer, queue.wanted()]);
  };

  async beforeRestart(): Promise<void> {
    this.#expected = this.#lastAsked;
    // Only an engine that cannot wait stops such a script.
    if (!this.#isRepeatable && this.#answers.size >= MAX_NAMES)
      throw new ScriptError(`asks for another name each time it is started${NO_THREAD_NOTE}`);
    await this.#answers.get(this.#expected);
  }

  #lookUp(name: string): string | Promise<string> {
    if (this.#answers.size >= MAX_NAMES) {
      warnOnce(
        'WARN_PROXY_PAC',
        `The proxy script (PAC) looks up more than ${MAX_NAMES} names for one request. The rest do not resolve.`,
      );
      return '';
    }
    const answer = name === OWN_ADDRESSES ? this.#network.ownAddresses() : this.#network.resolve(name);
    this.#answers.set(name, answer);
    // A failure stops the run, and reaches the request from `beforeRestart()`.
    if (typeof answer !== 'string')
      answer.then(
        (addresses) => this.#answers.set(name, addresses),
        () => {},
      );
    return answer;
  }
}

/** How long answers are cached. The machine's own addresses change with a VPN, and cost little to find. */
const LIFETIME_MS = { name: 60_000, own: 5000 };

/** Addresses joined by `;`, as the `Ex` helpers give them, and empty if there is none. Rejects if this machine could not ask. */
type Answer = string | Promise<string>;

interface CacheEntry {
  expires: number;
  answer: Answer;
}

/** What a PAC script may learn about the network. Answers are cached for a while, failures too. */
class Network {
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
