import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { ProxyError, ignore } from '../../common/errors';
import { reportError } from '../../common/events';
import { setImmediate } from '../../common/timers';
import { isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { schemeOf } from '../../routing/target';
import { authority, describeRoute } from '../../settings/host';
import { bytesOf, lists } from '../http1/fields';
import { HeadReader, LIKELY_REQUEST, RESPONSE, type RequestHead, type ResponseHead } from '../http1/head';
import { loadRefusal } from '../tunnel/http-connect';
import type { ConnectParams } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import type { Destination, Downstream, Upstream } from './ends';
import { Exchange } from './exchange';
import { KEEP_ALIVE_CONFIRM_MS, type Link, openLink } from './link';
import { answerChallenge, answerLostChallenge, concludeLogin, logIn, mayHaveLostChallenge } from './login';

/** The largest head of a forwarded request or response. */
const MAX_HEAD_BYTES = 1024 * 1024;

/** Asked once per request. It gets no head for bytes that are not HTTP/1, which then get a tunnel. */
type DestinationOf = (head?: RequestHead) => Destination | Promise<Destination>;

/** Takes the client's connection over for a CONNECT. `early` came after the head, in a write that `done` acknowledges. */
type OnConnect = (head: RequestHead, early: Buffer, done: () => void) => void;

/**
 * The HTTP/1 engine. It stands behind a client's connection, and takes its requests one at a time: it finds the
 * link for each, rewrites the head for it and logs in. Bodies pass as they are. Working on bytes lets it serve
 * every client alike, and leaves the client's own request object as the client made it.
 *
 * A client in this process gets responses and faults as they came, for its own parser to judge. The relay is a hop
 * of its own, and overrides the methods under "What the client is shown".
 */
export class Forwarder implements Upstream {
  protected readonly requests: HeadReader<RequestHead> = new HeadReader(LIKELY_REQUEST, MAX_HEAD_BYTES);
  protected exchange: Exchange | undefined;
  /** Times a login, an idle client whose link has gone, or an end that is kept back. */
  protected timer: Deadline | undefined;
  readonly #client: Downstream;
  readonly #destinationOf: DestinationOf;
  readonly #onConnect: OnConnect | undefined;
  readonly #inbox = new Inbox();
  readonly #responses = new HeadReader(RESPONSE, MAX_HEAD_BYTES);
  #link: Link | undefined;
  /** The search for a route or a connection, while one is under way. */
  #setup: ConnectionSetup | undefined;
  /** Input waits while a destination, a link or a login is being prepared, or the client is behind with its reading. */
  #state: 'ready' | 'preparing' | 'backed up' | 'closed' = 'ready';
  #hasServed = false;

  /** With `onConnect`, the client takes us for a proxy. Without, it takes its connection for one to the origin. */
  constructor(client: Downstream, destinationOf: DestinationOf, onConnect?: OnConnect) {
    this.#client = client;
    this.#destinationOf = destinationOf;
    this.#onConnect = onConnect;
  }

  /** Connects ahead of the first request, so that the client's own connect time-out covers the set-up. */
  connect(destination: Destination, onConnect: () => void): void {
    this.#prepare(this.#findLink(destination), (link) => {
      this.#listenTo(link);
      onConnect();
    });
  }

  write(chunks: Buffer[], done: () => void): void {
    if (this.#isClosed) return done();
    this.#inbox.fill(chunks, done);
    // We lost track of the response, but the client has evidently found its end.
    if (this.exchange?.response?.broken && this.exchange.body.done) this.#finish(this.exchange);
    this.#pump();
  }

  end(): void {
    this.#inbox.hasEnded = true;
    if (this.#state !== 'preparing' && this.#inbox.isEmpty) this.#passEnd(false);
  }

  resume(): void {
    this.#link?.resume();
    if (this.#state !== 'backed up') return;
    this.#state = 'ready';
    this.#pump();
  }

  close(): void {
    this.#state = 'closed';
    this.#setup?.cancel();
    this.#dropLink();
    this.exchange?.abandon();
    this.timer?.clear();
  }

  get #isClosed(): boolean {
    return this.#state === 'closed';
  }

  // Requests

  /** Works through the client's input until it is used up or has to wait. */
  #pump(): void {
    while (this.#state === 'ready' && !this.#inbox.isEmpty) {
      const { exchange } = this;
      const link = this.#link as Link;
      // A pipelined request waits its turn, since it may need another route or a login.
      if (exchange && (exchange.body.done || !link.hasRoom(this.#onRoom))) break;
      if (exchange) this.#sendBody(exchange, link);
      else this.#readHead();
    }
    this.#link?.socket.uncork();
    if (!this.#inbox.isEmpty || this.#state === 'preparing' || this.#isClosed) return;
    // The client may write again once the link has taken what it wrote.
    const done = this.#inbox.takeDone();
    if (done && this.#link) this.#link.afterWrites(done);
    else done?.();
    if (this.#inbox.hasEnded && !this.#isClosed) this.#passEnd(true);
  }

  readonly #onRoom = (): void => {
    this.#client.noteTraffic?.();
    this.#pump();
  };

  /** Passes the client's end on to the link, or ends the client if no response can follow. */
  #passEnd(cameWithInput: boolean): void {
    if (this.takesEnd?.(cameWithInput)) return;
    if (this.#link?.isOpen) this.#link.passEnd();
    else if (!this.exchange) this.endClient();
  }

  #readHead(): void {
    const chunk = this.#inbox.next;
    const head = this.requests.read(chunk);
    this.#inbox.consume(typeof head === 'string' ? chunk.length : this.requests.end);
    if (head === 'incomplete') return;
    if (typeof head === 'string') return this.unreadableRequest(head);
    if (this.timer) this.#stopTimer();
    if (head.method === 'CONNECT' && this.#onConnect) return this.#onConnect(head, ...this.#handOver());
    if (head.method === 'CONNECT') return this.#tunnel(head, bytesOf(head.text));
    const destination = this.#destinationOf(head);
    const isForProxy = this.#onConnect !== undefined;
    if (destination instanceof Promise)
      this.#prepare(destination, (found) => this.#start(new Exchange(head, found, isForProxy)));
    else this.#start(new Exchange(head, destination, isForProxy));
  }

  #start(exchange: Exchange): void {
    this.exchange = exchange;
    const { params, routing } = exchange.destination;
    const link = this.#link;
    const fits = isDecided(routing) && link?.serves(params.target, routing.key, exchange.tunnelled);
    if (link && fits && (!link.isAtRisk || exchange.isRepeatable)) return this.#logIn(link, exchange);
    // A head may have been begun on a link that has gone.
    this.#responses.giveUp();
    this.#prepare(this.#findLink(exchange.destination, exchange), (found) => this.#logIn(found, exchange));
  }

  #logIn(link: Link, exchange: Exchange): void {
    try {
      const login = logIn(link, exchange);
      if (login) return this.#prepareLogin(link, login, () => this.#send(link, exchange));
    } catch (error) {
      return this.fail(error);
    }
    this.#send(link, exchange);
  }

  #send(link: Link, exchange: Exchange): void {
    this.#listenTo(link);
    exchange.heard = false;
    if (exchange.head.bodyLength !== 0) link.cork();
    try {
      // It reads settings, which may have turned bad since the link was opened.
      link.socket.write(exchange.render(link), 'latin1');
    } catch (error) {
      return this.fail(error);
    }
    exchange.kept?.forEach((bytes) => link.socket.write(bytes));
  }

  #sendBody(exchange: Exchange, link: Link): void {
    const { next } = this.#inbox;
    const chunk = next.length > link.sliceBytes ? next.subarray(0, link.sliceBytes) : next;
    const size = exchange.body.take(chunk);
    if (exchange.body.broken) this.unreadableRequest('bad-chunk');
    if (this.#isClosed) return;
    this.#inbox.consume(size);
    const bytes = size === chunk.length ? chunk : chunk.subarray(0, size);
    if (link.proxy || exchange.isRepeatable) exchange.keep(bytes, link);
    if (!this.#inbox.isEmpty) link.cork();
    link.write(bytes);
    if (exchange.body.done && exchange.response?.done) this.#finish(exchange);
  }

  /** Gives the client a tunnel to the host that it dialled, for what a proxy would not forward. */
  #tunnel(head: RequestHead | undefined, bytes: Buffer): void {
    this.#dropLink();
    this.#inbox.putBack(bytes);
    const open = async (): Promise<Socket> => {
      const { params, routing } = await this.#destinationOf(head);
      const tunnel = await this.#newSetup(params).tunnel(routing);
      return this.#isClosed ? tunnel.destroy() : tunnel;
    };
    this.#prepare(open(), (tunnel) => this.#join(tunnel));
  }

  #join(tunnel: Socket): void {
    this.#link = undefined;
    this.#client.join(tunnel, ...this.#handOver());
  }

  /** Stops serving the client. Returns what is left of its last write, and the acknowledgement that is owed for it. */
  #handOver(): [unsent: Buffer, done: () => void] {
    this.close();
    return [this.#inbox.takeAll(), this.#inbox.takeDone() ?? ignore];
  }

  // Responses

  #listenTo(link: Link): void {
    if (link.listen(this.#receive, this.#linkEnded)) this.#client.runsOn?.(link.socket);
  }

  readonly #receive = (bytes: Buffer): void => {
    const link = this.#link as Link;
    const { exchange } = this;
    // Bytes that nobody asked for would be taken for the next response.
    if (!exchange || this.#state === 'preparing' || exchange.response?.done) {
      link.disconnect();
      return this.#linkEnded(undefined);
    }
    if (exchange.response) return this.#pass(link, exchange, bytes, 0);
    exchange.heard = true;
    for (let at = 0; at < bytes.length && !link.socket.destroyed;) {
      const head = this.#responses.read(bytes, at);
      if (head === 'incomplete') return;
      if (typeof head === 'string') return this.#unreadableHead(link, exchange, head);
      at = this.#responses.end;
      link.answered = true;
      if (head.status === 101) return this.#switch(link, exchange, head, bytes.subarray(at));
      if (head.status === 407 && link.proxy)
        return this.#challenged(link, exchange, head, bytes.subarray(at));
      if (head.status >= 200) return this.#passFinal(link, exchange, head, bytes, at);
      this.#passInterim(link, exchange, head);
    }
  };

  #passInterim(link: Link, exchange: Exchange, head: ResponseHead): void {
    // A request that is sent again after a 407 draws a second 100, on which the client would send its body again.
    if (head.status === 100 && exchange.hasContinued) return;
    exchange.hasContinued ||= head.status === 100;
    const text = this.rewriteHead(link, exchange, head);
    if (text) this.#pass(link, exchange, bytesOf(text), text.length);
  }

  /** Passes on a final head, which ends at offset `at` of `bytes`, and the body from there. */
  #passFinal(link: Link, exchange: Exchange, head: ResponseHead, bytes: Buffer, at: number): void {
    concludeLogin(link, exchange, head);
    if (Number.isNaN(head.bodyLength(exchange.head.method)))
      this.faultyResponse?.(link, 'sent a Content-Length that cannot be read');
    if (this.#isClosed) return;
    if (link.proxy && head.status >= 400 && head.status !== 407)
      loadRefusal().reportErrorPage({ attempt: link.attempt, reply: head, sent: exchange.secretLines });
    exchange.answered(head);
    const text = this.rewriteHead(link, exchange, head);
    // A head that is unchanged, and came in one piece with the body, needs no copy.
    const isInPlace = text === head.text && text.length === at;
    this.#pass(link, exchange, isInPlace ? bytes : bytesOf(text, bytes.subarray(at)), text.length);
  }

  /** Passes `bytes` on as far as the end of the response, whose body starts at offset `from`. */
  #pass(link: Link, exchange: Exchange, bytes: Buffer, from: number): void {
    if (this.#isClosed) return;
    const end = exchange.response?.take(bytes, from) ?? from;
    // Bytes that nobody asked for would be taken for the next response.
    if (end < bytes.length) link.disconnect();
    const isOver = exchange.response?.done === true && (exchange.body.done || exchange.body.broken);
    // Before the client reads, since it may send its next request at once.
    const goesOn = !isOver || this.#conclude(link, exchange);
    if (!this.#client.push(end < bytes.length ? bytes.subarray(0, end) : bytes)) {
      if (!isOver) link.socket.pause();
      else if (this.#state === 'ready' && !this.exchange) this.#state = 'backed up';
    }
    if (!goesOn) this.endClient();
    else if (!this.#inbox.isEmpty || (isOver && this.#inbox.hasEnded)) this.#pump();
  }

  #challenged(link: Link, exchange: Exchange, head: ResponseHead, body: Buffer): void {
    link.putBack(body);
    this.#prepareLogin(link, answerChallenge(link, exchange, head), (isAnswered) => {
      if (isAnswered) return this.#send(link, exchange);
      this.#listenTo(link);
      this.#passFinal(link, exchange, head, Buffer.alloc(0), 0);
    });
  }

  #switch(link: Link, exchange: Exchange, head: ResponseHead, rest: Buffer): void {
    concludeLogin(link, exchange, head);
    if (exchange.head.upgrade === undefined)
      return this.#passUnread(link, exchange, bytesOf(head.text, rest), 'switched protocols (101) unasked');
    link.putBack(bytesOf(this.rewriteHead(link, exchange, head), rest));
    // Not from within the socket's own callback, where its handle may not move.
    this.#prepare(new Promise((resolve) => setImmediate(resolve)), () => this.#join(link.socket));
  }

  #unreadableHead(link: Link, exchange: Exchange, fault: 'not-http' | 'too-long'): void {
    const bytes = this.#responses.giveUp();
    const what = fault === 'not-http' ? 'does not speak HTTP/1' : 'sent a response head of more than 1 MiB';
    if (!link.proxy) return this.#passUnread(link, exchange, bytes, what);
    this.fail(
      fault === 'not-http' ? link.attempt.notAProxy(bytes, 'HTTP') : link.attempt.protocolFailure(what),
    );
  }

  /** Leaves it to the client's own parser to take or refuse what its origin has sent, and all that follows. */
  #passUnread(link: Link, exchange: Exchange, bytes: Buffer, fault: string): void {
    this.faultyResponse?.(link, fault);
    exchange.answered(undefined);
    this.#pass(link, exchange, bytes, 0);
  }

  #finish(exchange: Exchange): void {
    if (!this.#conclude(this.#link as Link, exchange)) this.endClient();
  }

  /** Ends an exchange, and settles what becomes of its link. False if the client's connection cannot go on. */
  #conclude(link: Link, exchange: Exchange): boolean {
    this.exchange = undefined;
    this.#hasServed = true;
    const isWhole = exchange.body.done && exchange.response?.done;
    link.conclude(isWhole ? exchange.responseHead : undefined, exchange.isPersistent);
    return this.goesOnAfter(link, exchange);
  }

  // Links

  /** Finds or opens the link for a request. Without `exchange`, it connects ahead of the first one. */
  async #findLink({ params, routing }: Destination, exchange?: Exchange): Promise<Link> {
    const decision = isDecided(routing) ? routing : await this.#newSetup(params).decide(routing);
    const tunnelled = exchange?.tunnelled === true;
    const present = this.#link;
    if (present?.serves(params.target, decision.key, tunnelled)) {
      if (!present.isAtRisk || exchange?.isRepeatable || (await present.confirmKeepAlive())) return present;
      this.#link = undefined;
    }
    this.#dropLink();
    try {
      this.#link = await this.#newSetup(params).run(decision, (attempt, hasSpareProxy) =>
        openLink(attempt, hasSpareProxy, decision.key, tunnelled),
      );
      this.#setup = undefined;
      return this.#link;
    } catch (error) {
      // Many proxies refuse a tunnel to port 80. An offer of h2c is optional, and can be forwarded instead.
      const isRefusal = error instanceof ProxyError && error.code === 'ERR_PROXY_REFUSED' && error.statusCode;
      if (!isRefusal || !exchange?.tunnelled || !lists(exchange.head.upgrade ?? '', 'h2c')) throw error;
      exchange.tunnelled = false;
      return this.#findLink({ params, routing: decision }, exchange);
    }
  }

  /** Starts a set-up that {@link close} cancels. */
  #newSetup(params: ConnectParams): ConnectionSetup {
    this.#setup = new ConnectionSetup(params);
    if (this.#isClosed) this.#setup.cancel();
    return this.#setup;
  }

  /** Closes the present link. The next request gets a new one. */
  #dropLink(): void {
    this.#link?.close();
    this.#link = undefined;
  }

  readonly #linkEnded = (error: Error | undefined): void => {
    // Nothing has been sent on it yet, and whoever is preparing the request will find it closed.
    if (this.#state === 'preparing') return;
    const link = this.#link as Link;
    const { exchange } = this;
    if (!exchange) {
      const isAbrupt = link.noteClosing();
      this.#dropLink();
      if (this.#inbox.hasEnded) this.endClient();
      // Failing a socket that has had no request yet would hang a fetch whose parser is still loading.
      else if (link.used) this.idleLinkEnded(isAbrupt, error);
    } else if (exchange.response) {
      // The peer need not wait for the rest of a request that it has answered.
      this.#endOrFail(exchange.response.done ? undefined : error);
    } else if (link.hasPassedEnd) {
      // The peer has only followed the client in leaving.
      this.endClient();
    } else if (mayHaveLostChallenge(link, exchange, error)) {
      this.#prepareLogin(link, answerLostChallenge(link, exchange), (isAnswered) =>
        isAnswered ? this.#send(link, exchange) : this.unanswered(link, exchange, error),
      );
    } else if (link.proxy && exchange.heard && !exchange.hasContinued) {
      // A proxy sends a head only when it has all of it, so this break is its own.
      this.fail(link.attempt.hungUp(error));
    } else {
      if (link.proxy && !link.answered) link.memory.lastRequest = 'dropped';
      this.unanswered(link, exchange, error);
    }
  };

  /** Sends the request again on a new link, if the peer had closed this one as idle and that can do no harm. */
  protected repeatIfStale(link: Link, exchange: Exchange): boolean {
    if (!link.used || exchange.heard || !exchange.isRepeatable) return false;
    link.noteClosing();
    exchange.auth?.finish();
    exchange.offer = undefined;
    this.#dropLink();
    this.#start(exchange);
    return true;
  }

  #endOrFail(error: Error | undefined): void {
    if (error) this.fail(error);
    else this.endClient();
  }

  protected endClient(): void {
    if (this.#isClosed) return;
    const [, done] = this.#handOver();
    this.#client.push(null);
    done();
  }

  protected fail(error?: unknown): void {
    if (this.#isClosed) return;
    this.close();
    this.#client.fail(error);
  }

  // What the client is shown

  /** Gives the text to send in place of a response's head. Empty leaves an interim one out. */
  protected rewriteHead(_link: Link, _exchange: Exchange, head: ResponseHead): string {
    return head.text;
  }

  /** Told of a response that breaks HTTP, which is then passed on unless the client has been failed. */
  protected faultyResponse?(link: Link, fault: string): void;

  /** A body with bad chunks passes on as it is, unless the client has been failed. */
  protected unreadableRequest(fault: 'not-http' | 'too-long' | 'bad-chunk'): void {
    if (fault === 'too-long') {
      const message =
        'A request with a head of more than 1 MiB cannot be forwarded to a proxy. Move the data to its body, or use https.';
      this.fail(new ProxyError('ERR_PROXY_PROTOCOL', message, { setting: undefined }));
    } else if (fault === 'not-http') {
      if (this.#hasServed) this.endClient();
      else this.#tunnel(undefined, this.requests.giveUp());
    }
  }

  /** Whether the client's connection can go on. A link that we have closed brings no end for the client to get. */
  protected goesOnAfter(link: Link, exchange: Exchange): boolean {
    return exchange.body.done && !(link.socket.destroyed && link.isSpent);
  }

  /** True if it has dealt with the client's end, which otherwise goes on to the link. */
  protected takesEnd?(cameWithInput: boolean): boolean;

  /** After an abrupt end, the client may have picked the connection for its next request already. */
  protected idleLinkEnded(isAbrupt: boolean, error: Error | undefined): void {
    if (isAbrupt) this.timer = new Deadline(KEEP_ALIVE_CONFIRM_MS, () => this.fail()).unref();
    else this.#endOrFail(error);
  }

  /** The origin may have hung up as well as the proxy, so the client gets the error that it would without one. */
  protected unanswered(link: Link, exchange: Exchange, error: Error | undefined): void {
    if (link.proxy && this.repeatIfStale(link, exchange)) return;
    if (link.proxy) reportError(closedUnanswered(link));
    this.#endOrFail(error);
  }

  // Waiting

  /** Keeps the client's input waiting until `work` is done, and then goes on with `next`. */
  #prepare<Result>(work: Promise<Result>, next: (result: Result) => void): void {
    if (!this.#isClosed) this.#state = 'preparing';
    const goOn = (result: Result): void => {
      // The work may have opened a link or begun a login since the client left.
      if (this.#isClosed) return this.close();
      this.#state = 'ready';
      next(result);
      this.#pump();
    };
    work.then(goOn, (error: unknown) => this.fail(error));
  }

  /** The same for a login, which has the time limit of a set-up. */
  #prepareLogin<Result>({ attempt }: Link, login: Promise<Result>, next: (result: Result) => void): void {
    const limited = async (): Promise<Result> => {
      login.catch(ignore);
      const ms = attempt.params.settings.timeout();
      const giveUp = (): void => this.fail(attempt.timedOut(ms));
      this.#stopTimer();
      this.timer = new Deadline(ms, giveUp, () => attempt.isWaitingForProgram);
      return login.finally(() => this.#stopTimer());
    };
    this.#prepare(limited(), next);
  }

  #stopTimer(): void {
    this.timer?.clear();
    this.timer = undefined;
  }
}

/** The error for a request that got no answer. Nothing tells whether the origin or a proxy on the way hung up. */
export function closedUnanswered({ attempt: { params, route } }: Link): ProxyError {
  const target = authority(params.target);
  const message = `The connection to ${target} (route: ${describeRoute(route)}) was closed before an answer came. Try again; if it lasts, check the scheme and port of the URL${route.length > 0 ? ' and of the proxy' : ''}.`;
  return new ProxyError('ECONNRESET', message, { target, setting: undefined });
}

/** A forwarder for a client that takes its connection for one to the origin in `first`. */
export function forwarderToOrigin(client: Downstream, router: Router, first: Destination): Forwarder {
  const { params, routing } = first;
  return new Forwarder(client, (head) => {
    if (!head || (isDecided(routing) && head.upgrade === undefined)) return first;
    const target = { ...params.target, scheme: schemeOf(false, head.upgrade), path: head.path };
    if (target.scheme !== 'ws') return { params: { ...params, target }, routing };
    const forUpgrade = router.routingFor(target);
    return { params: { ...params, settings: router.settingsOf(forUpgrade), target }, routing: forUpgrade };
  });
}

/** The bytes of a client's write that have not been dealt with. The client writes again once it is acknowledged. */
export class Inbox {
  /** The client has finished sending. */
  hasEnded = false;
  /** In reverse order, since an array is slow to take from at its start. */
  #chunks: Buffer[] = [];
  #done: (() => void) | undefined;

  get isEmpty(): boolean {
    return this.#chunks.length === 0;
  }

  /** The next chunk. The inbox must not be empty. */
  get next(): Buffer {
    return this.#chunks[this.#chunks.length - 1] as Buffer;
  }

  fill(chunks: Buffer[], done: () => void): void {
    this.#chunks = chunks.reverse();
    this.#done = done;
  }

  /** Removes the first `size` bytes of the next chunk. */
  consume(size: number): void {
    const chunk = this.#chunks.pop() as Buffer;
    if (size < chunk.length) this.#chunks.push(chunk.subarray(size));
  }

  putBack(bytes: Buffer): void {
    this.#chunks.push(bytes);
  }

  /** The acknowledgement, if it is still owed. The caller now owes it. */
  takeDone(): (() => void) | undefined {
    const done = this.#done;
    this.#done = undefined;
    return done;
  }

  takeAll(): Buffer {
    return Buffer.concat(this.#chunks.splice(0).reverse());
  }
}
