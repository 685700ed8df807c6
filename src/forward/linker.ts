import { ProxyError } from '../common/errors';
import { type Decision, isDecided } from '../routing/decision';
import { lists } from '../tunnel/http1/fields';
import type { ConnectParams } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import type { Exchange } from './exchange';
import { Link } from './link';
import { isInDoubt, settleDoubt } from './persistence';
import type { Destination } from './roles';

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
