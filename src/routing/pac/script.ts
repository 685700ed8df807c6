import dgram from 'node:dgram';
import type { LookupAddress } from 'node:dns';
import { once } from 'node:events';
import os from 'node:os';
import { BoundedMap } from '../../common/bounded-map';
import { ProxyError, attempt, codeOf, isLocalShortage, messageOf } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { sharedLookup } from '../../common/lookup';
import { now } from '../../common/timers';
import { pacError } from './download';
import { type Job, OWN_ADDRESSES, type Outcome } from './engine/protocol';
import { type Answerer, NO_THREAD_NOTE, engineWanted, inTurn, runJob } from './runner';

const unused = new FinalizationRegistry((id: number) => {
  inTurn(() => runJob({ kind: 'unload', id }, () => '')).catch(() => {});
});
let scripts = 0;

/** Gives what the script returns for a URL and its host. */
export type FindProxy = (url: string, host: string) => Promise<string>;

/** Compiles the PAC script that was found at `scriptUrl`. This and each call reject with `ERR_PROXY_PAC` if it fails. */
export async function compileScript(scriptUrl: string, text: string): Promise<FindProxy> {
  const load: Job = { kind: 'load', id: ++scripts, text };
  const network = new Network();
  const asksOwnAddress = text.includes('myIpAddress');
  unused.register(load, load.id);

  /** Repeats `run` until it is not stopped for a look-up. */
  async function complete(run: (lookups: Lookups) => Promise<Outcome>): Promise<string | undefined> {
    const lookups = new Lookups(network);
    try {
      // Ahead of the run, so that `if (!ready) { ready = true; ip = myIpAddress(); }` is never stopped halfway.
      if (asksOwnAddress) await lookups.waiting(OWN_ADDRESSES);
      do {
        const outcome = await inTurn(() => run(lookups));
        if (outcome.kind === 'done') return outcome.result;
        if (outcome.kind === 'failed') throw pacError(scriptUrl, outcome.problem);
      } while (await lookups.prepareRestart());
      // Only an engine that cannot wait stops such a script.
      throw pacError(scriptUrl, `asks for another name each time it is started${NO_THREAD_NOTE}`);
    } catch (error) {
      if (error instanceof ProxyError) throw error;
      throw pacError(scriptUrl, `cannot be run (${messageOf(error)})`, error);
    }
  }

  await complete((lookups) => runJob(load, lookups.waiting));
  return async (url, host) => {
    const call: Job = { kind: 'call', id: load.id, url, host };
    const result = await complete(async (lookups) => {
      const outcome = await runJob(call, lookups.yielding);
      if (outcome.kind !== 'not loaded') return outcome;
      const loaded = await runJob(load, lookups.waiting);
      return loaded.kind === 'done' ? runJob(call, lookups.yielding) : loaded;
    });
    if (result !== undefined) return result;
    throw pacError(scriptUrl, `returned no string for ${host}; it must return "DIRECT" or "PROXY host:port"`);
  };
}

const MAX_NAMES = 50;

/**
 * The look-ups of one request. They are synchronous to the script, so its run waits for each. If another
 * request wants the engine meanwhile, the run is stopped, and starts again when the answer is in. Chromium
 * does the same, and likewise lets a script finish if it does not ask the same on its next start.
 */
class Lookups {
  readonly #network: Network;
  readonly #answers = new Map<string, Answer>();
  #lastAsked = '';
  /** The name that the last run was stopped for, until this run has asked for it again. */
  #expected: string | undefined;
  #isRepeatable = true;

  constructor(network: Network) {
    this.#network = network;
  }

  /** Answers a look-up, however long it takes. */
  readonly waiting = (name: string): Answer => {
    this.#lastAsked = name;
    if (name === this.#expected) this.#expected = undefined;
    const answer = this.#answers.get(name) ?? this.#lookUp(name);
    if (typeof answer !== 'string' && this.#expected !== undefined) this.#isRepeatable = false;
    return answer;
  };

  /** Answers a look-up, or stops the run as soon as another request waits for the engine. */
  readonly yielding: Answerer = (name) => {
    const answer = this.waiting(name);
    if (typeof answer === 'string' || !this.#isRepeatable) return answer;
    return Promise.race([answer, engineWanted()]);
  };

  /** Waits for the answer that the run was stopped for. Returns false if no number of restarts would end it. */
  async prepareRestart(): Promise<boolean> {
    this.#expected = this.#lastAsked;
    if (!this.#isRepeatable && this.#answers.size >= MAX_NAMES) return false;
    await this.#answers.get(this.#expected);
    return true;
  }

  #lookUp(name: string): Answer {
    if (this.#answers.size >= MAX_NAMES) {
      warnOnce(
        'WARN_PROXY_PAC',
        `The proxy script (PAC) looks up more than ${MAX_NAMES} names for one request. The rest do not resolve.`,
      );
      return '';
    }
    const answer = this.#network.addressesOf(name);
    this.#answers.set(name, answer);
    // A failure stops the run, and reaches the request from `prepareRestart()`.
    if (typeof answer !== 'string') answer.then((found) => this.#answers.set(name, found)).catch(() => {});
    return answer;
  }
}

/** How long answers are cached. The machine's own addresses change with a VPN, and cost little to find. */
const LIFETIME_MS = { name: 60_000, own: 5000 };

/** Addresses joined by `;`, as the `Ex` helpers give them, and empty if there is none. Rejects if this machine could not ask. */
type Answer = string | Promise<string>;

/** What a PAC script may learn about the network. Answers are cached for a while, failures too. */
class Network {
  readonly #cache = new BoundedMap<string, { expires: number; answer: Answer }>(500);

  addressesOf(name: string): Answer {
    const known = this.#cache.get(name);
    if (known && known.expires > now()) return known.answer;
    const answer = this.#find(name);
    answer.catch(() => this.#cache.delete(name));
    return this.#cache.set(name, { expires: Infinity, answer }).answer;
  }

  async #find(name: string): Promise<string> {
    const isOwn = name === OWN_ADDRESSES;
    const answer = (await (isOwn ? findOwnAddresses(this) : lookUp(name))).join(';');
    this.#cache.set(name, { expires: now() + (isOwn ? LIFETIME_MS.own : LIFETIME_MS.name), answer });
    return answer;
  }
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
async function findOwnAddresses(network: Network): Promise<string[]> {
  const steps = [
    (): Promise<string[]> => sourcesFor(INTERNET),
    async (): Promise<string[]> => (await network.addressesOf(os.hostname() || 'localhost')).split(';'),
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
  const errors: unknown[] = [];
  const found = await Promise.all(
    destinations.map((to) => sourceFor(to).catch((error) => void errors.push(error))),
  );
  // Without an address of its family, a machine has no route, which is an answer.
  const shortage = errors.find((error) => codeOf(error) !== 'EADDRNOTAVAIL' && isLocalShortage(error));
  if (shortage) throw shortage;
  const refusals = errors.filter((error) => /^(ERR_ACCESS_DENIED|EPERM|EACCES)$/.test(codeOf(error) ?? ''));
  if (refusals.length === destinations.length) {
    const interfaces = attempt(() => os.networkInterfaces()) ?? {};
    return Object.values(interfaces).flatMap((list = []) => list.map(({ address }) => address));
  }
  return found.filter((address) => address !== undefined);
}

/** The address that packets to `destination` would come from. Connecting a UDP socket only picks the route. */
async function sourceFor(destination: string): Promise<string> {
  const family = destination.includes(':') ? 6 : 4;
  const socket = dgram.createSocket({
    type: `udp${family}`,
    lookup: (address, _, found) => queueMicrotask(() => found(null, address, family)),
  });
  try {
    // Exclusive, or a cluster's worker would share one socket of the primary's.
    await once(socket.unref().bind({ port: 0, exclusive: true }), 'listening');
    socket.connect(80, destination);
    await once(socket, 'connect');
    return socket.address().address.replace(/%.*/, '');
  } finally {
    socket.close();
  }
}
