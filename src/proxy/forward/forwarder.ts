import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { ProxyError } from '../../common/errors';
import { reportError } from '../../common/events';
import { setImmediate } from '../../common/timers';
import { isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { schemeOf } from '../../routing/target';
import { authority } from '../../settings/host';
import { describeRoute } from '../../settings/proxy-server';
import {
  HeadReader,
  LIKELY_REQUEST,
  RESPONSE,
  type RequestHead,
  type ResponseHead,
  describeSize,
} from '../http1/head';
import { hungUp, timedOut } from '../tunnel/failures';
import { loadRefusal } from '../tunnel/http-connect';
import { replyOf, unreadableHead } from '../tunnel/reply';
import { openTunnel } from '../tunnel/route';
import { ignore } from '../tunnel/route-attempt';
import type { Destination, DestinationOf, Downstream, OnConnect, Upstream } from './ends';
import { Exchange } from './exchange';
import { KEEP_ALIVE_CONFIRM_MS, type Link, type LinkListener, LinkSlot } from './link';
import { answerChallenge, answerLostChallenge, concludeLogin, logIn, mayHaveLostChallenge } from './login';

const EMPTY = Buffer.alloc(0);
/** The largest head of a forwarded request or response. */
const MAX_HEAD_BYTES = 1024 * 1024;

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
  readonly #slot = new LinkSlot();
  readonly #responses = new HeadReader(RESPONSE, MAX_HEAD_BYTES);
  readonly #listener: LinkListener = {
    data: (bytes) => this.#receive(bytes),
    drained: () => {
      this.#client.noteTraffic?.();
      this.#pump();
    },
    ended: (error) => this.#linkEnded(error),
  };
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
    this.#prepare(this.#slot.find(destination), (link) => {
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
    if (this.#state !== 'preparing' && this.#inbox.isEmpty) this.passEnd();
  }

  resume(): void {
    this.#slot.link?.resume();
    if (this.#state !== 'backed up') return;
    this.#state = 'ready';
    this.#pump();
  }

  close(): void {
    this.#state = 'closed';
    this.#slot.close();
    this.exchange?.abandon();
    this.timer?.clear();
  }

  get #isClosed(): boolean {
    return this.#state === 'closed';
  }

  /** The link, where an exchange or an event of the link's shows that there is one. */
  get #link(): Link {
    return this.#slot.link as Link;
  }

  // Requests

  /** Works through the client's input until it is used up or has to wait. */
  #pump(): void {
    while (this.#state === 'ready' && !this.#inbox.isEmpty) {
      const { exchange } = this;
      // A pipelined request waits its turn, since it may need another route or a login.
      if (exchange && (exchange.body.done || !this.#link.hasRoom())) break;
      if (exchange) this.#sendBody(exchange, this.#link);
      else this.#readHead();
    }
    this.#slot.link?.uncork();
    if (!this.#inbox.isEmpty || this.#state === 'preparing' || this.#isClosed) return;
    this.#acknowledge();
    if (this.#inbox.hasEnded && !this.#isClosed) this.endCameWithInput();
  }

  /** Lets the client write again, once the link has taken what it wrote. */
  #acknowledge(): void {
    const done = this.#inbox.takeDone();
    if (!done) return;
    const { link } = this.#slot;
    if (link) link.afterWrites(done);
    else done();
  }

  #readHead(): void {
    const chunk = this.#inbox.next;
    const head = this.requests.read(chunk);
    this.#inbox.consume(typeof head === 'string' ? chunk.length : this.requests.end);
    if (head === 'incomplete') return;
    if (typeof head === 'string') return this.unreadableRequest(head);
    if (this.timer) this.#stopTimer();
    if (head.method === 'CONNECT') return this.#connectRequest(head);
    const destination = this.#destinationOf(head);
    if (isKnown(destination)) this.#start(head, destination);
    else this.#prepare(destination, (found) => this.#start(head, found));
  }

  #start(head: RequestHead, destination: Destination): void {
    // Each optional part gets a value of its own, so that none comes from a polluted Object.prototype.
    const whole = { lines: undefined, url: undefined, verbatim: false, ...destination };
    const exchange = new Exchange(head, whole, this.#onConnect !== undefined);
    this.exchange = exchange;
    const link = this.#slot.ready(exchange);
    if (link) this.#logIn(link, exchange);
    else this.#findLink(exchange);
  }

  #findLink(exchange: Exchange): void {
    // A head may have been begun on a link that has gone.
    this.#responses.giveUp();
    this.#prepare(this.#slot.find(exchange.destination, exchange), (link) => this.#logIn(link, exchange));
  }

  #logIn(link: Link, exchange: Exchange): void {
    try {
      const login = logIn(link, exchange);
      if (login) return this.#prepare(this.#limited(link, login), () => this.#send(link, exchange));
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

  #connectRequest(head: RequestHead): void {
    if (!this.#onConnect) return this.#tunnel(head, Buffer.from(head.text, 'latin1'));
    const [early, done] = this.#inbox.takeAll();
    this.close();
    this.#onConnect(head, early, done);
  }

  /** Gives the client a tunnel to the host that it dialled, for what a proxy would not forward. */
  #tunnel(head: RequestHead | undefined, bytes: Buffer): void {
    this.#slot.drop();
    this.#inbox.putBack(bytes);
    const open = async (): Promise<Socket> => {
      const { params, routing } = await this.#destinationOf(head);
      const tunnel = await openTunnel(this.#slot.newSetup(params), routing);
      return this.#isClosed ? tunnel.destroy() : tunnel;
    };
    this.#prepare(open(), (tunnel) => this.#join(tunnel));
  }

  #join(tunnel: Socket): void {
    const [unsent, done] = this.#inbox.takeAll();
    this.#slot.link = undefined;
    this.close();
    this.#client.join(tunnel, unsent, done);
  }

  // Responses

  #listenTo(link: Link): void {
    if (link.listen(this.#listener)) this.#client.runsOn?.(link.socket);
  }

  #receive(bytes: Buffer): void {
    const link = this.#link;
    const { exchange } = this;
    // Bytes that nobody asked for would be taken for the next response.
    if (!exchange || this.#state === 'preparing' || exchange.response?.done) {
      link.disconnect();
      return this.#linkEnded(undefined);
    }
    if (exchange.response) return this.#passBody(link, exchange, bytes, 0);
    exchange.heard = true;
    for (let at = 0; at < bytes.length && !link.isClosed;) {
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
  }

  #passInterim(link: Link, exchange: Exchange, head: ResponseHead): void {
    // A request that is sent again after a 407 draws a second 100, on which the client would send its body again.
    if (head.status === 100 && exchange.hasContinued) return;
    exchange.hasContinued ||= head.status === 100;
    const text = this.rewriteHead?.(link, exchange, head) ?? head.text;
    if (text) this.#pass(link, exchange, Buffer.from(text, 'latin1'));
  }

  /** Passes on a final head, which ends at offset `at` of `bytes`, and the body from there. */
  #passFinal(link: Link, exchange: Exchange, head: ResponseHead, bytes: Buffer, at: number): void {
    concludeLogin(link, exchange, head);
    if (Number.isNaN(head.bodyLength(exchange.head.method)))
      this.faultyResponse?.(link, 'sent a Content-Length that cannot be read');
    if (this.#isClosed) return;
    if (link.proxy && head.status >= 400 && head.status !== 407)
      loadRefusal().reportErrorPage(link.attempt, replyOf(head), exchange.secretLines);
    exchange.answered(head);
    const text = this.rewriteHead?.(link, exchange, head) ?? head.text;
    // A head that is unchanged, and came in one piece with the body, needs no copy.
    if (text === head.text && text.length === at) return this.#passBody(link, exchange, bytes, at);
    this.#passBody(
      link,
      exchange,
      Buffer.concat([Buffer.from(text, 'latin1'), bytes.subarray(at)]),
      text.length,
    );
  }

  /** Passes `bytes` on as far as the end of the body, which starts at offset `from`. */
  #passBody(link: Link, exchange: Exchange, bytes: Buffer, from: number): void {
    const end = exchange.response?.take(bytes, from) ?? from;
    // Bytes that nobody asked for would be taken for the next response.
    if (end < bytes.length) link.disconnect();
    this.#pass(link, exchange, end < bytes.length ? bytes.subarray(0, end) : bytes);
  }

  #pass(link: Link, exchange: Exchange, bytes: Buffer): void {
    if (this.#isClosed) return;
    const isOver = exchange.response?.done === true && (exchange.body.done || exchange.body.broken);
    // Before the client reads, since it may send its next request at once.
    const goesOn = !isOver || this.#conclude(link, exchange);
    if (!this.#client.push(bytes)) {
      if (!isOver) link.socket.pause();
      else if (this.#state === 'ready' && !this.exchange) this.#state = 'backed up';
    }
    if (!goesOn) this.endClient();
    else if (!this.#inbox.isEmpty || (isOver && this.#inbox.hasEnded)) this.#pump();
  }

  #challenged(link: Link, exchange: Exchange, head: ResponseHead, body: Buffer): void {
    link.putBack(body);
    this.#prepare(this.#limited(link, answerChallenge(link, exchange, head)), (isAnswered) => {
      if (isAnswered) return this.#send(link, exchange);
      this.#listenTo(link);
      this.#passFinal(link, exchange, head, EMPTY, 0);
    });
  }

  #switch(link: Link, exchange: Exchange, head: ResponseHead, rest: Buffer): void {
    concludeLogin(link, exchange, head);
    if (exchange.head.upgrade === undefined) {
      const bytes = Buffer.concat([Buffer.from(head.text, 'latin1'), rest]);
      return this.#passUnread(link, exchange, bytes, 'switched protocols (101) unasked');
    }
    link.putBack(
      Buffer.concat([Buffer.from(this.rewriteHead?.(link, exchange, head) ?? head.text, 'latin1'), rest]),
    );
    // Not from within the socket's own callback, where its handle may not move.
    this.#prepare(new Promise((resolve) => setImmediate(resolve)), () => this.#join(link.socket));
  }

  #unreadableHead(link: Link, exchange: Exchange, fault: 'not-http' | 'too-long'): void {
    const bytes = this.#responses.giveUp();
    if (link.proxy) return this.fail(unreadableHead(link.attempt, fault, bytes, MAX_HEAD_BYTES));
    const tooLong = `sent a response head of more than ${describeSize(MAX_HEAD_BYTES)}`;
    this.#passUnread(link, exchange, bytes, fault === 'not-http' ? 'does not speak HTTP/1' : tooLong);
  }

  /** Leaves it to the client's own parser to take or refuse what its origin has sent, and all that follows. */
  #passUnread(link: Link, exchange: Exchange, bytes: Buffer, fault: string): void {
    this.faultyResponse?.(link, fault);
    exchange.answered(undefined);
    this.#pass(link, exchange, bytes);
  }

  #finish(exchange: Exchange): void {
    if (!this.#conclude(this.#link, exchange)) this.endClient();
  }

  /** Ends an exchange, and settles what becomes of its link. False if the client's connection cannot go on. */
  #conclude(link: Link, exchange: Exchange): boolean {
    this.exchange = undefined;
    this.#hasServed = true;
    link.conclude(exchange);
    return this.goesOnAfter(link, exchange);
  }

  // The end of a link

  #linkEnded(error: Error | undefined): void {
    // Nothing has been sent on it yet, and whoever is preparing the request will find it closed.
    if (this.#state === 'preparing') return;
    const link = this.#link;
    const { exchange } = this;
    if (!exchange) {
      const isAbrupt = link.noteClosing();
      this.#slot.drop();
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
      this.#prepare(this.#limited(link, answerLostChallenge(link, exchange)), (isAnswered) =>
        isAnswered ? this.#send(link, exchange) : this.unanswered(link, exchange, error),
      );
    } else if (link.proxy && exchange.heard && !exchange.hasContinued) {
      // A proxy sends a head only when it has all of it, so this break is its own.
      this.fail(hungUp(link.attempt, error));
    } else {
      if (link.proxy && !link.answered) link.memory.lastRequest = 'dropped';
      this.unanswered(link, exchange, error);
    }
  }

  /** Sends the request again on a new link, if the peer had closed this one as idle and that can do no harm. */
  protected repeatIfStale(link: Link, exchange: Exchange): boolean {
    if (!link.used || exchange.heard || !exchange.isRepeatable) return false;
    link.noteClosing();
    exchange.auth?.finish();
    exchange.offer = undefined;
    this.#slot.drop();
    this.#findLink(exchange);
    return true;
  }

  #endOrFail(error: Error | undefined): void {
    if (error) this.fail(error);
    else this.endClient();
  }

  protected endClient(): void {
    if (this.#isClosed) return;
    const [, done] = this.#inbox.takeAll();
    this.close();
    this.#client.push(null);
    done();
  }

  protected fail(error?: unknown): void {
    if (this.#isClosed) return;
    this.close();
    this.showFailure(error);
  }

  // What the client is shown

  protected showFailure(error: unknown): void {
    this.#client.fail(error);
  }

  /** Gives the text to send in place of a response's head. Empty leaves an interim one out. */
  protected rewriteHead?(link: Link, exchange: Exchange, head: ResponseHead): string;

  /** Told of a response that breaks HTTP, which is then passed on unless the client has been failed. */
  protected faultyResponse?(link: Link, fault: string): void;

  /** A body with bad chunks passes on as it is, unless the client has been failed. */
  protected unreadableRequest(fault: 'not-http' | 'too-long' | 'bad-chunk'): void {
    if (fault === 'too-long') {
      const message = `A request with a head of more than ${describeSize(MAX_HEAD_BYTES)} cannot be forwarded to a proxy. Move the data to its body, or use https.`;
      this.fail(new ProxyError('ERR_PROXY_PROTOCOL', message, { setting: undefined }));
    } else if (fault === 'not-http') {
      if (this.#hasServed) this.endClient();
      else this.#tunnel(undefined, this.requests.giveUp());
    }
  }

  /** Whether the client's connection can go on. A link that we have closed brings no end for the client to get. */
  protected goesOnAfter(link: Link, exchange: Exchange): boolean {
    return exchange.body.done && !(link.isClosed && link.isSpent);
  }

  /** Passes the client's end on to the link, or ends the client if no response can follow. */
  protected passEnd(): void {
    const { link } = this.#slot;
    if (link?.isOpen) link.passEnd();
    else if (!this.exchange) this.endClient();
  }

  protected endCameWithInput(): void {
    this.passEnd();
  }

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
      if (this.#isClosed) return this.exchange?.abandon();
      this.#state = 'ready';
      next(result);
      this.#pump();
    };
    work.then(goOn, (error: unknown) => this.fail(error));
  }

  /** Puts the time limit of a set-up on a login. */
  async #limited<Result>({ attempt }: Link, login: Promise<Result>): Promise<Result> {
    login.catch(ignore);
    const ms = attempt.params.settings.timeout();
    this.#stopTimer();
    this.timer = new Deadline(
      ms,
      () => this.fail(timedOut(attempt, ms)),
      () => attempt.isWaitingForProgram,
    );
    return login.finally(() => this.#stopTimer());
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

function isKnown(destination: Destination | Promise<Destination>): destination is Destination {
  return Object.hasOwn(destination, 'routing');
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

  /** Hands over all that is left. */
  takeAll(): [bytes: Buffer, done: () => void] {
    return [Buffer.concat(this.#chunks.splice(0).reverse()), this.takeDone() ?? ignore];
  }
}
