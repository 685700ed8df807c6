import { ProxyError } from '../../common/errors';
import { monotonicNow, setImmediate, setTimeout } from '../../common/timers';
import { type Decision, isDecided } from '../../routing/decision';
import type { ProxyServer } from '../../settings/proxy-setting';
import { lists } from '../http1/fields';
import type { ResponseHead } from '../http1/head';
import { type ProxyMemory, memoryOf } from '../tunnel/memory';
import type { ConnectParams } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import type { Destination } from './ends';
import type { Exchange } from './exchange';
import { Link } from './link';

/** Keeps the one link of a client's connection, and replaces it when a request needs another. */
export class Linker {
  link: Link | undefined;
  #setup: ConnectionSetup | undefined;
  #closed = false;

  /** The present link, if the request can go on it at once. */
  ready(exchange: Exchange): Link | undefined {
    const { link } = this;
    const { params, routing } = exchange.destination;
    const fits = isDecided(routing) && link?.serves(params.target, routing.key, exchange.tunnelled);
    return link && fits && !isAtRisk(link, exchange) ? link : undefined;
  }

  /** The link for a request, or ahead of one. */
  async find({ params, routing }: Destination, exchange?: Exchange): Promise<Link> {
    const decision = isDecided(routing) ? routing : await this.newSetup(params).decide(routing);
    const { link } = this;
    if (link?.serves(params.target, decision.key, exchange?.tunnelled === true)) {
      if (!exchange || !isAtRisk(link, exchange) || (await settleDoubt(link))) return link;
      this.link = undefined;
    }
    try {
      return await this.#open(params, decision, exchange?.tunnelled === true);
    } catch (error) {
      // Many proxies refuse a tunnel to port 80. An offer of h2c is optional, and can be forwarded instead.
      const isRefusal = error instanceof ProxyError && error.code === 'ERR_PROXY_REFUSED' && error.statusCode;
      if (!isRefusal || !exchange?.tunnelled || !lists(exchange.head.upgrade ?? '', 'h2c')) throw error;
      exchange.tunnelled = false;
      return this.#open(params, decision, false);
    }
  }

  /** A set-up that {@link close} cancels. */
  newSetup(params: ConnectParams): ConnectionSetup {
    this.#setup = new ConnectionSetup(params);
    if (this.#closed) this.#setup.cancel();
    return this.#setup;
  }

  /** Closes the present link. The next request gets a new one. */
  drop(): void {
    this.link?.close();
    this.link = undefined;
  }

  close(): void {
    this.#closed = true;
    this.#setup?.cancel();
    this.drop();
  }

  async #open(params: ConnectParams, decision: Decision, tunnelled: boolean): Promise<Link> {
    this.drop();
    const link = (this.link = await this.newSetup(params).run(decision, (attempt, hasSpareProxy) =>
      Link.open(attempt, hasSpareProxy, decision.key, tunnelled),
    ));
    this.#setup = undefined;
    if (this.#closed) this.drop();
    return link;
  }
}

function isAtRisk(link: Link, exchange: Exchange): boolean {
  return isInDoubt(link) && !exchange.isRepeatable;
}

// Some proxies, Tinyproxy among them, close the connection after each response without saying so. A request that
// is written just then is lost, and a POST cannot be sent again. So such a request goes on a used connection only
// once the proxy has shown that it keeps them open.

/** How long a connection must outlive a response to count as kept: if the proxy said that it would, and if not. */
const PROOF_IF_PROMISED = 50;
export const PROOF = 1000;

const habits = new WeakMap<ProxyMemory, 'keeps' | 'closes'>();
/** For a link to a proxy that is not known to keep it: when its last response ended, and what that said. */
const doubts = new WeakMap<Link, { since: number; promised: boolean }>();

function memoryFor({ attempt, proxy }: Link): ProxyMemory {
  return memoryOf(attempt.params.settings, proxy as ProxyServer);
}

/** Takes note of a response that has ended and has left a link to a proxy open, as far as it said. */
export function noteResponse(link: Link, head: ResponseHead): void {
  if (link.used && !doubts.has(link)) return;
  const memory = memoryFor(link);
  // A login may go on on this connection, so its next step waits for proof and does not take another.
  const isChallenge = head.status === 401 || head.status === 407;
  if (link.used && !isChallenge) habits.set(memory, 'keeps');
  if (habits.get(memory) === 'keeps') return void doubts.delete(link);
  const promised = isChallenge || lists(`${head.connection},${head.proxyConnection}`, 'keep-alive');
  doubts.set(link, { since: monotonicNow(), promised: promised && habits.get(memory) !== 'closes' });
}

/** Takes note that the proxy has closed a used link. True if it did so right after a response. */
export function noteClosing(link: Link): boolean {
  const isAbrupt = monotonicNow() - (doubts.get(link)?.since ?? -Infinity) < PROOF;
  if (isAbrupt) habits.set(memoryFor(link), 'closes');
  return isAbrupt;
}

/** Whether the link may be about to be closed under a request. */
function isInDoubt(link: Link): boolean {
  return doubts.has(link) && habits.get(memoryFor(link)) !== 'keeps';
}

/**
 * Resolves to whether a link in doubt can be used. If not, it is no longer the caller's: it is watched a little
 * longer, to learn the proxy's habit, and closed.
 */
async function settleDoubt(link: Link): Promise<boolean> {
  const { since, promised } = doubts.get(link) ?? { since: 0, promised: false };
  const left = (promised ? PROOF_IF_PROMISED : PROOF) - (monotonicNow() - since);
  if (promised || left <= 0) {
    // One more turn, so that an end that has arrived meanwhile is seen.
    await new Promise((resolve) => setTimeout(() => setImmediate(resolve), Math.max(left, 0)));
    return judge(link);
  }
  link.mute();
  link.socket.unref().resume();
  setTimeout(() => setImmediate(() => (judge(link), link.close())), left).unref();
  return false;
}

function judge(link: Link): boolean {
  habits.set(memoryFor(link), link.isOpen ? 'keeps' : 'closes');
  return link.isOpen;
}
