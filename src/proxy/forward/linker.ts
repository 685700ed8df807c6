import { ProxyError } from '../../common/errors';
import { monotonicNow, setImmediate, setTimeout } from '../../common/timers';
import { type Decision, isDecided } from '../../routing/decision';
import { lists } from '../http1/fields';
import type { ResponseHead } from '../http1/head';
import type { ProxyMemory } from '../tunnel/memory';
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

  /** Finds or opens the link for a request. Without `exchange`, it connects ahead of the first one. */
  async find({ params, routing }: Destination, exchange?: Exchange): Promise<Link> {
    const decision = isDecided(routing) ? routing : await this.newSetup(params).decide(routing);
    const tunnelled = exchange?.tunnelled === true;
    const { link } = this;
    if (link?.serves(params.target, decision.key, tunnelled)) {
      if (!exchange || !isAtRisk(link, exchange) || (await confirmKeepAlive(link))) return link;
      this.link = undefined;
    }
    try {
      return await this.#open(params, decision, tunnelled);
    } catch (error) {
      // Many proxies refuse a tunnel to port 80. An offer of h2c is optional, and can be forwarded instead.
      const isRefusal = error instanceof ProxyError && error.code === 'ERR_PROXY_REFUSED' && error.statusCode;
      if (!isRefusal || !exchange?.tunnelled || !lists(exchange.head.upgrade ?? '', 'h2c')) throw error;
      exchange.tunnelled = false;
      return this.#open(params, decision, false);
    }
  }

  /** Starts a set-up that {@link close} cancels. */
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
    const link = await this.newSetup(params).run(decision, (attempt, hasSpareProxy) =>
      Link.open(attempt, hasSpareProxy, decision.key, tunnelled),
    );
    this.link = link;
    this.#setup = undefined;
    if (this.#closed) this.drop();
    return link;
  }
}

// Some proxies, Tinyproxy among them, close the connection after each response without saying so. A request that
// is written just then is lost, and a POST cannot be sent again. So such a request goes on a used connection only
// once the proxy has shown that it keeps them open.

/** How long a connection must stay open after a response to confirm that the proxy keeps it alive. */
export const KEEP_ALIVE_CONFIRM_MS = 1000;
/** The same, where the response promised keep-alive. */
const PROMISED_CONFIRM_MS = 50;

/** What each proxy has been seen to do with a connection after a response. */
const keepAlive = new WeakMap<ProxyMemory, 'keeps' | 'closes'>();
/** The links whose keep-alive is not confirmed: when the last response ended, and whether it promised it. */
const unconfirmed = new WeakMap<Link, { since: number; promised: boolean }>();

/** Records the end of a response that did not announce that the proxy would close the link. */
export function noteResponse(link: Link, head: ResponseHead): void {
  if (link.used && !unconfirmed.has(link)) return;
  const { memory } = link;
  // A login may go on on this connection, so its next step waits for confirmation and does not take another.
  const isChallenge = head.status === 401 || head.status === 407;
  if (link.used && !isChallenge) keepAlive.set(memory, 'keeps');
  if (keepAlive.get(memory) === 'keeps') return void unconfirmed.delete(link);
  const promised = isChallenge || lists(`${head.connection},${head.proxyConnection}`, 'keep-alive');
  unconfirmed.set(link, { since: monotonicNow(), promised: promised && keepAlive.get(memory) !== 'closes' });
}

/** Records that the proxy has closed a used link. True if it did so right after a response. */
export function noteClosing(link: Link): boolean {
  const isAbrupt = monotonicNow() - (unconfirmed.get(link)?.since ?? -Infinity) < KEEP_ALIVE_CONFIRM_MS;
  if (isAbrupt) keepAlive.set(link.memory, 'closes');
  return isAbrupt;
}

/** Whether the proxy may be about to close the link under a request that cannot be sent again. */
function isAtRisk(link: Link, exchange: Exchange): boolean {
  return unconfirmed.has(link) && keepAlive.get(link.memory) !== 'keeps' && !exchange.isRepeatable;
}

/**
 * Resolves to whether an unconfirmed link can be used. If not, it is no longer the caller's: it is watched a
 * little longer, to learn whether the proxy keeps it, and closed.
 */
async function confirmKeepAlive(link: Link): Promise<boolean> {
  const { since, promised } = unconfirmed.get(link) ?? { since: 0, promised: false };
  const leftMs = (promised ? PROMISED_CONFIRM_MS : KEEP_ALIVE_CONFIRM_MS) - (monotonicNow() - since);
  if (promised || leftMs <= 0) {
    // One more turn, so that an end that has arrived meanwhile is seen.
    await new Promise((resolve) => setTimeout(() => setImmediate(resolve), Math.max(leftMs, 0)));
    return recordKeepAlive(link);
  }
  link.mute();
  link.socket.unref().resume();
  const recordAndClose = (): void => {
    recordKeepAlive(link);
    link.close();
  };
  setTimeout(() => setImmediate(recordAndClose), leftMs).unref();
  return false;
}

/** Records whether the proxy has kept the link open, and returns that. */
function recordKeepAlive(link: Link): boolean {
  keepAlive.set(link.memory, link.isOpen ? 'keeps' : 'closes');
  return link.isOpen;
}
