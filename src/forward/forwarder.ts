import type { Socket } from 'node:net';
import { clearTimeout, setTimeout } from '../common/timers';
import { type Routing, isDecided } from '../routing/decision';
import { ConnectionSetup } from '../tunnel/setup';
import type { Downstream, Upstream } from './ends';
import { hungUp, networkFailure, timedOut } from '../tunnel/failures';
import type { ConnectParams } from '../tunnel/route-attempt';
import { markFailed } from '../tunnel/memory';
import { parseReply, scanReply } from '../tunnel/reply';
import { openTunnel } from '../tunnel/route';
import { scanFailure } from '../tunnel/wire';
import { Exchange } from './exchange';
import { Link, type LinkListener } from './link';
import { watchForSilence } from './liveness';
import { answerChallenge, logIn, mightChallenge } from './login';
import { type RequestHead, scanRequest } from './request-head';

export interface Destination {
  readonly params: ConnectParams;
  readonly routing: Routing;
}

/** How long a body that is too big to keep waits for a first 407. */
const GRACE = 500;
const EMPTY = Buffer.alloc(0);

/**
 * Stands behind a socket on which a client speaks plain HTTP/1 as if to the origin. It rewrites each
 * request head for the route, and logs in; all else passes as it is. Working on bytes lets it serve every
 * client alike, and leaves the client's own request object as the client made it.
 */
export class Forwarder implements Upstream {
  readonly #client: Downstream;
  readonly #destination: (head?: RequestHead) => Destination;
  readonly #listener: LinkListener = {
    data: (bytes) => this.#receive(bytes),
    ended: (error) => this.#ended(error),
  };
  #input: Buffer[] = [];
  #partial: Buffer | undefined;
  #written: (() => void) | undefined;
  #link: Link | undefined;
  #exchange: Exchange | undefined;
  #setup: ConnectionSetup | undefined;
  /** Input waits while a connection or a login is on its way. */
  #busy = false;
  #closed = false;
  #limit: NodeJS.Timeout | undefined;
  #grace: NodeJS.Timeout | undefined;
  #stopWatching: (() => void) | undefined;

  /** `destination` is asked once per request. It gets no head for bytes that are not HTTP/1. */
  constructor(client: Downstream, destination: (head?: RequestHead) => Destination) {
    this.#client = client;
    this.#destination = destination;
  }

  /** Connects ahead of the first request, so that the client's own connect time-out covers the set-up. */
  connect({ params, routing }: Destination, onConnect: () => void): void {
    this.#hold(async () => {
      this.#listenTo(await this.#linkFor(params, routing));
      onConnect();
    });
  }

  write(chunks: Buffer[], done: () => void): void {
    this.#input = chunks;
    this.#written = done;
    this.#pump();
  }

  end(): void {
    if (this.#link?.isOpen) this.#link.socket.end();
    else this.#client.push(null);
  }

  resume(): void {
    if (!this.#busy) this.#link?.socket.resume();
  }

  close(): void {
    this.#closed = true;
    this.#setup?.cancel();
    this.#exchange?.auth?.finish();
    clearTimeout(this.#limit);
    this.#stopWaiting();
    this.#link?.close();
  }

  #pump(): void {
    const corked = this.#link?.socket;
    corked?.cork();
    while (this.#input.length > 0 && !this.#busy && !this.#closed && !this.#grace) {
      if (!this.#exchange) this.#readHead();
      // A pipelined request waits its turn, since it may need another route or a login.
      else if (this.#exchange.body.done) break;
      else this.#sendBody(this.#exchange, this.#link as Link);
    }
    corked?.uncork();

    const done = this.#written;
    if (!done || this.#input.length > 0 || this.#busy) return;
    this.#written = undefined;
    if (this.#link?.socket.writableLength && this.#link.isOpen) this.#link.socket.write(EMPTY, () => done());
    else done();
  }

  #readHead(): void {
    const chunk = this.#input.shift() as Buffer;
    if (chunk.length === 0) return;
    const bytes = this.#partial ? Buffer.concat([this.#partial, chunk]) : chunk;
    const head = scanRequest(bytes);
    this.#partial = head === 'incomplete' ? Buffer.from(bytes) : undefined;
    if (head === 'incomplete') return;
    if (head === 'not-http')
      return this.#link?.answered ? this.#fail() : this.#tunnel(this.#destination(), bytes);
    const { params, routing } = this.#destination(head);
    if (head.method === 'CONNECT') return this.#tunnel({ params, routing }, bytes);

    if (bytes.length > head.size) this.#input.unshift(bytes.subarray(head.size));
    if (head.upgrade !== undefined) {
      return this.#tunnel(
        { params, routing },
        Buffer.from(new Exchange(head, params).renderForOrigin(), 'latin1'),
      );
    }
    const exchange = (this.#exchange = new Exchange(head, params));
    const link = this.#link;
    if (link && isDecided(routing) && link.serves(params.target, routing.key)) {
      const login = logIn(link, exchange);
      if (login) this.#hold(() => this.#sendAfter(login, link, exchange));
      else this.#send(link, exchange);
    } else {
      this.#hold(async () => {
        const fitting = await this.#linkFor(params, routing);
        await this.#sendAfter(logIn(fitting, exchange), fitting, exchange);
      });
    }
  }

  async #linkFor(params: ConnectParams, routing: Routing): Promise<Link> {
    const decision = isDecided(routing) ? routing : await this.#newSetup(params).decide(routing);
    if (this.#link?.serves(params.target, decision.key)) return this.#link;
    this.#link?.close();
    this.#link = await this.#newSetup(params).run(decision, (attempt, last) =>
      Link.open(attempt, last, decision.key),
    );
    if (this.#closed) this.#link.close();
    return this.#link;
  }

  #newSetup(params: ConnectParams): ConnectionSetup {
    this.#setup = new ConnectionSetup(params);
    if (this.#closed) this.#setup.cancel();
    return this.#setup;
  }

  async #sendAfter(login: Promise<void> | undefined, link: Link, exchange: Exchange): Promise<void> {
    if (login) {
      const ms = exchange.params.settings.timeout();
      this.#limit = setTimeout(() => this.#fail(timedOut(link.attempt, ms)), ms);
      await login.finally(() => clearTimeout(this.#limit));
    }
    if (this.#closed) exchange.auth?.finish();
    else this.#send(link, exchange);
  }

  #send(link: Link, exchange: Exchange): void {
    this.#listenTo(link);
    link.socket.write(exchange.render(link), 'latin1');
    for (const bytes of exchange.kept ?? []) link.socket.write(bytes);
    if (link.proxy && !link.answered)
      this.#stopWatching = watchForSilence(link.attempt, (error) => this.#lost(link, error));
  }

  #listenTo(link: Link): void {
    link.listen(this.#listener);
    this.#client.runsOn(link.socket);
  }

  #sendBody(exchange: Exchange, link: Link): void {
    const chunk = this.#input[0] as Buffer;
    if (exchange.overflows(chunk.length) && mightChallenge(link)) {
      this.#grace = setTimeout(() => {
        exchange.kept = this.#grace = undefined;
        this.#pump();
      }, GRACE);
      return;
    }
    const size = exchange.body.take(chunk);
    if (size === chunk.length) this.#input.shift();
    else this.#input[0] = chunk.subarray(size);
    const bytes = size === chunk.length ? chunk : chunk.subarray(0, size);
    if (link.proxy) exchange.keep(bytes);
    if (link.isOpen) link.socket.write(bytes);
    if (exchange.body.done && exchange.response?.done) this.#exchange = undefined;
  }

  /** An upgrade, or whatever else a proxy would not forward, gets a tunnel of its own. */
  #tunnel({ params, routing }: Destination, bytes: Buffer): void {
    this.#link?.close();
    this.#link = undefined;
    this.#input.unshift(bytes);
    this.#hold(async () => this.#join(await openTunnel(this.#newSetup(params), routing)));
  }

  #join(socket: Socket): void {
    const done = this.#written;
    this.#written = this.#link = undefined;
    this.#closed = true;
    this.#client.join(socket, Buffer.concat(this.#input.splice(0)), done);
  }

  #receive(chunk: Buffer): void {
    const link = this.#link as Link;
    const exchange = this.#exchange;
    // Bytes that nobody asked for would be taken for the next response.
    if (!exchange || this.#busy || exchange.response?.done)
      return link.answered ? this.#fail() : this.#dropUnused();
    const bytes = exchange.partial ? Buffer.concat([exchange.partial, chunk]) : chunk;
    exchange.partial = undefined;
    if (exchange.response) exchange.response.take(bytes);
    else if (!this.#readResponseHead(link, exchange, bytes)) return;

    if (exchange.response?.done && exchange.body.done) this.#exchange = undefined;
    if (!this.#client.push(bytes)) link.socket.pause();
    if (this.#input.length > 0) this.#pump();
  }

  /** True if the bytes start with a final response that the client is to get. */
  #readResponseHead(link: Link, exchange: Exchange, bytes: Buffer): boolean {
    const scan = scanReply(bytes);
    if (scan.state === 'incomplete') {
      exchange.partial = bytes;
      return false;
    }
    if (scan.state !== 'complete') {
      if (link.proxy) this.#fail(scanFailure(link.attempt, scan, bytes));
      else this.#join(this.#putBack(link, bytes));
      return false;
    }
    link.answered = true;
    this.#stopWaiting();
    const rest = bytes.subarray(scan.length);
    if (scan.status === 407 && link.proxy) {
      this.#putBack(link, rest);
      const reply = parseReply(bytes.subarray(0, scan.length));
      this.#hold(() => this.#sendAfter(answerChallenge(link, exchange, reply), link, exchange));
      return false;
    }
    if (scan.status < 200) {
      // The client acts on a 100, and must not get a second one.
      if (scan.status === 100) exchange.kept = undefined;
      this.#client.push(bytes.subarray(0, scan.length));
      if (rest.length > 0 && !this.#closed) this.#receive(rest);
      this.#pump();
      return false;
    }
    exchange.auth?.passed();
    link.loggedIn ||= exchange.offer?.continues === true;
    exchange.answered(scan.status, bytes.toString('latin1', 0, scan.length)).take(rest);
    return true;
  }

  #putBack(link: Link, bytes: Buffer): Socket {
    link.mute();
    if (bytes.length > 0) link.socket.unshift(bytes);
    return link.socket;
  }

  #ended(error: Error | undefined): void {
    // Nothing has been sent on it yet, and whoever is preparing the request will find it closed.
    if (this.#busy) return;
    const link = this.#link as Link;
    if (!this.#exchange && !link.answered) {
      this.#dropUnused();
    } else if (link.proxy && this.#exchange && !this.#exchange.response) {
      this.#lost(link, error ? networkFailure(link.attempt, error) : hungUp(link.attempt));
    } else if (error) {
      this.#fail(error);
    } else {
      this.#client.push(null);
    }
  }

  /**
   * The first request will dial again, and meet the fault if it lasts. Failing the client's socket now would
   * hang a fetch whose parser is still loading.
   */
  #dropUnused(): void {
    this.#link?.close();
  }

  /** The request was sent, so it cannot move to the next route. Later ones can. */
  #lost(link: Link, error: Error): void {
    if (!link.answered && link.proxy) markFailed(link.attempt.params.settings, link.proxy);
    this.#fail(error);
  }

  #hold(work: () => Promise<void>): void {
    this.#busy = true;
    work().then(
      () => {
        this.#busy = false;
        this.#setup = undefined;
        this.#pump();
      },
      (error: unknown) => this.#fail(error),
    );
  }

  #stopWaiting(): void {
    this.#stopWatching?.();
    clearTimeout(this.#grace);
    this.#stopWatching = this.#grace = undefined;
  }

  #fail(error?: unknown): void {
    if (this.#closed) return;
    this.close();
    this.#client.fail(error);
  }
}
