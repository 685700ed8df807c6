import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { setImmediate } from '../../common/timers';
import { isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { schemeOf } from '../../routing/target';
import { HeadReader, LIKELY_REQUEST, REQUEST, type RequestHead, type ResponseHead } from '../http1/head';
import { hungUp, networkFailure, timedOut } from '../tunnel/failures';
import { replyOf } from '../tunnel/reply';
import { openTunnel } from '../tunnel/route';
import { ignore } from '../tunnel/route-attempt';
import type { Destination, DestinationOf, Downstream, ProxyRole, ServerRole, Upstream } from './ends';
import { Exchange } from './exchange';
import type { Link, LinkListener } from './link';
import { KEEP_ALIVE_CONFIRM_MS, Linker, noteClosing, noteResponse } from './linker';
import { holdBody, loadRounds, logIn } from './login';
import { MAX_HEAD_BYTES, ResponseReader, headTooLarge, keepsClient } from './responses';

const EMPTY = Buffer.alloc(0);
/** A body goes out in slices of this size, since only the end of a write shows that a slow upload is moving. */
const SLICE_BYTES = 64 * 1024;
/**
 * How long the end of a server's client is kept back if it came along with the request. Such a client mostly
 * waits for the response, which many servers would give up on seeing the end.
 */
const END_DELAY_MS = 2000;

/**
 * The HTTP/1 engine. It stands behind a client's connection, and takes its requests one at a time: it finds the
 * link for each, rewrites the head for it and logs in. Bodies pass as they are. Working on bytes lets it serve
 * every client alike, and leaves the client's own request object as the client made it.
 */
export class Forwarder implements Upstream {
  readonly #client: Downstream;
  readonly #destinationOf: DestinationOf;
  readonly #role: ProxyRole | undefined;
  readonly #server: ServerRole | undefined;
  readonly #linker = new Linker();
  readonly #requests: HeadReader<RequestHead>;
  readonly #responses: ResponseReader;
  readonly #listener: LinkListener = {
    data: (bytes) => this.#receive(bytes),
    ended: (error) => this.#linkEnded(error),
  };
  readonly #inbox = new Inbox();
  #exchange: Exchange | undefined;
  #hasServed = false;
  /** Input waits while a destination, a link or a login is on its way. */
  #busy = false;
  /** The body waits for this: a possible 407, or room on the link. */
  #heldBody: Promise<void> | undefined;
  #corked: Socket | undefined;
  /** A server's client is behind with its reading, so its next request waits. */
  #clientIsFull = false;
  #clientEnded = false;
  /** The link to which the client's end has been passed on. */
  #endedLink: Link | undefined;
  #closed = false;
  /** Times a login, an idle client whose link has gone, or {@link END_DELAY_MS}. */
  #timer: Deadline | undefined;

  /** Without a `role`, the client takes its connection for one to the origin. */
  constructor(client: Downstream, destinationOf: DestinationOf, role?: ProxyRole) {
    this.#client = client;
    this.#destinationOf = destinationOf;
    this.#role = role;
    const server = role?.server;
    this.#server = server;
    this.#requests = server
      ? new HeadReader(REQUEST, server.maxHeadBytes)
      : new HeadReader(LIKELY_REQUEST, MAX_HEAD_BYTES);
    this.#responses = new ResponseReader(
      {
        pass: (bytes): void => this.#pass(bytes),
        challenged: (head): void => this.#challenged(head),
        switched: (): void => this.#switched(),
        failed: (error): void => this.#fail(error),
      },
      server,
    );
  }

  /** Connects ahead of the first request, so that the client's own connect time-out covers the set-up. */
  connect(destination: Destination, onConnect: () => void): void {
    this.#hold(this.#linker.find(destination), (link) => {
      this.#listenTo(link);
      onConnect();
    });
  }

  write(chunks: Buffer[], done: () => void): void {
    if (this.#closed) return done();
    this.#inbox.fill(chunks, done);
    // We lost track of the response, but the client has evidently found its end.
    if (this.#exchange?.response?.broken && this.#exchange.body.done) this.#finish(this.#exchange);
    this.#pump();
  }

  end(): void {
    this.#clientEnded = true;
    if (!this.#busy && this.#inbox.isEmpty) this.#endLink();
  }

  resume(): void {
    this.#linker.link?.resume();
    if (!this.#clientIsFull) return;
    this.#clientIsFull = false;
    this.#pump();
  }

  close(): void {
    this.#closed = true;
    this.#linker.close();
    this.#exchange?.auth?.finish();
    this.#timer?.clear();
  }

  // Requests

  /** Works through the client's input until it is used up or has to wait. */
  #pump(): void {
    while (!this.#inbox.isEmpty && !this.#busy && !this.#closed && !this.#heldBody) {
      const exchange = this.#exchange;
      // A pipelined request waits its turn, since it may need another route or a login.
      if (exchange ? exchange.body.done : this.#clientIsFull) break;
      if (exchange) this.#sendBody(exchange, this.#linker.link as Link);
      else this.#readHead();
    }
    const corked = this.#corked;
    this.#corked = undefined;
    corked?.uncork();
    if (!this.#inbox.isEmpty || this.#busy || this.#closed) return;
    this.#acknowledge();
    if (!this.#clientEnded || this.#closed) return;
    if (this.#server && this.#exchange?.body.done)
      this.#timer ??= new Deadline(END_DELAY_MS, () => this.end());
    else this.#endLink();
  }

  /** Lets the client write again, once the link has taken what it wrote. */
  #acknowledge(): void {
    const done = this.#inbox.takeDone();
    if (!done) return;
    const { link } = this.#linker;
    if (link?.socket.writableLength && link.isOpen) link.socket.write(EMPTY, () => done());
    else done();
  }

  #readHead(): void {
    const chunk = this.#inbox.next;
    const head = this.#requests.read(chunk);
    this.#inbox.consume(typeof head === 'string' ? chunk.length : this.#requests.end);
    if (head === 'incomplete') return;
    if (typeof head === 'string') return this.#unreadable(head);
    if (this.#timer) this.#stopTimer();
    if (head.method === 'CONNECT') return this.#connectRequest(head);
    const destination = this.#destinationOf(head);
    if (isKnown(destination)) this.#start(head, destination);
    else this.#hold(destination, (found) => this.#start(head, found));
  }

  #start(head: RequestHead, destination: Destination): void {
    // Each optional part gets a value of its own, so that none comes from a polluted Object.prototype.
    const whole = { lines: undefined, url: undefined, verbatim: false, ...destination };
    const exchange = new Exchange(head, whole, this.#role !== undefined);
    this.#exchange = exchange;
    const link = this.#linker.ready(exchange);
    if (link) this.#logIn(link, exchange);
    else this.#findLink(exchange);
  }

  #findLink(exchange: Exchange): void {
    this.#responses.reset();
    this.#hold(this.#linker.find(exchange.destination, exchange), (link) => this.#logIn(link, exchange));
  }

  #logIn(link: Link, exchange: Exchange): void {
    try {
      const login = logIn(link, exchange);
      if (login) return this.#hold(this.#limited(link, login), () => this.#send(link, exchange));
    } catch (error) {
      return this.#fail(error);
    }
    this.#send(link, exchange);
  }

  #send(link: Link, exchange: Exchange): void {
    this.#listenTo(link);
    exchange.heard = false;
    if (exchange.head.bodyLength !== 0) this.#cork(link);
    try {
      // It reads settings, which may have turned bad since the link was opened.
      link.socket.write(exchange.render(link), 'latin1');
    } catch (error) {
      return this.#fail(error);
    }
    exchange.kept?.forEach((bytes) => link.socket.write(bytes));
  }

  #sendBody(exchange: Exchange, link: Link): void {
    const { next } = this.#inbox;
    const chunk = next.length > SLICE_BYTES ? next.subarray(0, SLICE_BYTES) : next;
    this.#heldBody = holdBody(link, exchange, chunk.length) ?? this.#waitForRoom(link);
    if (this.#heldBody) return this.#resumeBodyAfter(this.#heldBody);
    const size = exchange.body.take(chunk);
    if (exchange.body.broken && this.#server) return this.#unreadable('bad-chunk');
    this.#inbox.consume(size);
    const bytes = size === chunk.length ? chunk : chunk.subarray(0, size);
    if (link.proxy || exchange.isRepeatable) exchange.keep(bytes);
    if (!this.#inbox.isEmpty) this.#cork(link);
    if (link.isOpen) link.socket.write(bytes);
    if (exchange.body.done && exchange.response?.done) this.#finish(exchange);
  }

  /** Resolves when a link that holds a whole slice has sent it, and tells the client that its bytes are flowing. */
  #waitForRoom({ socket, isOpen }: Link): Promise<void> | undefined {
    if (socket.writableLength < SLICE_BYTES || !isOpen) return undefined;
    return new Promise((resolve) => socket.write(EMPTY, () => resolve(this.#client.noteTraffic?.())));
  }

  #resumeBodyAfter(held: Promise<void>): void {
    const goOn = (): void => {
      if (this.#heldBody !== held) return;
      this.#heldBody = undefined;
      this.#pump();
    };
    held.then(goOn, (error: unknown) => this.#fail(error));
  }

  /** Gathers what is written until the end of {@link #pump}, so that a head and its body leave together. */
  #cork({ socket }: Link): void {
    if (this.#corked === socket) return;
    this.#corked?.uncork();
    this.#corked = socket;
    socket.cork();
  }

  /** Passes the client's end on to the link, or ends the client if no response can follow. */
  #endLink(): void {
    const { link } = this.#linker;
    if (this.#server && !this.#exchange?.body.done) return this.#endClient();
    if (link?.isOpen) {
      this.#endedLink = link;
      link.socket.end();
    } else if (!this.#exchange) {
      this.#endClient();
    }
  }

  // Input that cannot be forwarded

  #unreadable(fault: 'not-http' | 'too-long' | 'bad-chunk'): void {
    const bytes = this.#requests.giveUp();
    if (this.#server && !this.#exchange?.response) {
      this.close();
      this.#server.reject(fault);
    } else if (fault === 'too-long') {
      this.#fail(headTooLarge());
    } else if (this.#server || this.#hasServed) {
      this.#endClient();
    } else {
      this.#tunnel(undefined, bytes);
    }
  }

  #connectRequest(head: RequestHead): void {
    if (!this.#role) return this.#tunnel(head, Buffer.from(head.text, 'latin1'));
    const [early, done] = this.#inbox.takeAll();
    this.close();
    this.#role.connect(head, early, done);
  }

  /** Gives the client a tunnel to the host that it dialled, for what a proxy would not forward. */
  #tunnel(head: RequestHead | undefined, bytes: Buffer): void {
    this.#linker.drop();
    this.#inbox.putBack(bytes);
    const open = async (): Promise<Socket> => {
      const { params, routing } = await this.#destinationOf(head);
      const tunnel = await openTunnel(this.#linker.newSetup(params), routing);
      return this.#closed ? tunnel.destroy() : tunnel;
    };
    this.#hold(open(), (tunnel) => this.#join(tunnel));
  }

  #switched(): void {
    const { socket } = this.#linker.link as Link;
    // Not from within the socket's own callback, where its handle may not move.
    this.#hold(new Promise((resolve) => setImmediate(resolve)), () => this.#join(socket));
  }

  #join(tunnel: Socket): void {
    const [unsent, done] = this.#inbox.takeAll();
    this.#linker.link = undefined;
    this.close();
    this.#client.join(tunnel, unsent, done);
  }

  // Responses

  #listenTo(link: Link): void {
    if (link.listen(this.#listener)) this.#client.runsOn?.(link.socket);
  }

  #receive(bytes: Buffer): void {
    const link = this.#linker.link as Link;
    const exchange = this.#exchange;
    // Bytes that nobody asked for would be taken for the next response.
    if (!exchange || this.#busy || exchange.response?.done) {
      link.disconnect();
      return this.#linkEnded(undefined);
    }
    this.#responses.read(link, exchange, bytes);
  }

  #pass(bytes: Buffer): void {
    if (this.#closed) return;
    const link = this.#linker.link as Link;
    const exchange = this.#exchange as Exchange;
    const isOver = exchange.response?.done === true && (exchange.body.done || exchange.body.broken);
    this.#heldBody = undefined;
    // Before the client reads, since it may send its next request at once.
    const goesOn = !isOver || this.#conclude(link, exchange);
    if (!this.#client.push(bytes)) {
      if (!isOver) link.socket.pause();
      else if (this.#server) this.#clientIsFull = true;
    }
    if (!goesOn) this.#endClient();
    else if (!this.#inbox.isEmpty || (isOver && this.#clientEnded && this.#server)) this.#pump();
  }

  #challenged(head: ResponseHead): void {
    const link = this.#linker.link as Link;
    const exchange = this.#exchange as Exchange;
    this.#heldBody = undefined;
    const answer = loadRounds().answerChallenge(link, exchange, replyOf(head));
    this.#hold(this.#limited(link, answer), (isAnswered) => {
      if (isAnswered) return this.#send(link, exchange);
      this.#listenTo(link);
      this.#responses.begin(link, exchange, head, EMPTY, 0);
    });
  }

  #finish(exchange: Exchange): void {
    if (!this.#conclude(this.#linker.link as Link, exchange)) this.#endClient();
  }

  /** Ends an exchange, and settles what becomes of its link. False if the client's connection cannot go on. */
  #conclude(link: Link, exchange: Exchange): boolean {
    const { responseHead, response, body } = exchange;
    this.#exchange = undefined;
    this.#hasServed = true;
    const isSound = response?.done === true && body.done;
    const isKept = link.proxy ? responseHead?.persistentWithProxy : responseHead?.persistent;
    if (!isSound) link.disconnect();
    else if (!isKept || !exchange.isPersistent) link.isSpent = true;
    else if (link.proxy) noteResponse(link, responseHead as ResponseHead);
    link.used = true;
    // A link that we have closed brings no end for the client to get.
    if (!this.#server) return body.done && !(link.isClosed && link.isSpent);
    this.#server.finished();
    return isSound && keepsClient(exchange);
  }

  // The end of a link

  #linkEnded(error: Error | undefined): void {
    // Nothing has been sent on it yet, and whoever is preparing the request will find it closed.
    if (this.#busy) return;
    const link = this.#linker.link as Link;
    const exchange = this.#exchange;
    if (!exchange) this.#idleLinkEnded(link, error);
    // The peer need not wait for the rest of a request that it has answered.
    else if (exchange.response) this.#endOrFail(exchange.response.done ? undefined : error);
    // The peer has only followed the client in leaving.
    else if (this.#endedLink === link) this.#endClient();
    else this.#unanswered(link, exchange, error);
  }

  #idleLinkEnded(link: Link, error: Error | undefined): void {
    const isAbrupt = noteClosing(link);
    this.#linker.drop();
    if (this.#clientEnded) return this.#endClient();
    // The next request dials again, and meets the fault if it lasts. Failing a socket that has had no request
    // yet would hang a fetch whose parser is still loading.
    if (this.#server || !link.used) return;
    // The client may have picked the connection for its next request already.
    if (isAbrupt) this.#timer = new Deadline(KEEP_ALIVE_CONFIRM_MS, () => this.#fail()).unref();
    else this.#endOrFail(error);
  }

  /** Handles a link that ended before its response began. A stale one is replaced if the request can be repeated. */
  #unanswered(link: Link, exchange: Exchange, error: Error | undefined): void {
    const isStale = link.used && !exchange.heard && (link.proxy ?? this.#server) !== undefined;
    if (isStale && exchange.isRepeatable) {
      noteClosing(link);
      exchange.auth?.finish();
      exchange.offer = undefined;
      this.#linker.drop();
      this.#findLink(exchange);
    } else if (isStale && this.#server) {
      // Whether to send it again is the client's choice, as on a stale connection of its own (RFC 9112 9.3.1).
      this.#endClient();
    } else if (link.proxy) {
      if (!link.answered) link.memory.lastRequest = 'dropped';
      this.#fail(error ? networkFailure(link.attempt, error) : hungUp(link.attempt));
    } else if (this.#server) {
      this.#fail(this.#server.unanswered(exchange.params.target, exchange.heard ? [] : link.attempt.route));
    } else {
      this.#endOrFail(error);
    }
  }

  #endOrFail(error: Error | undefined): void {
    if (error) this.#fail(error);
    else this.#endClient();
  }

  #endClient(): void {
    if (this.#closed) return;
    const [, done] = this.#inbox.takeAll();
    this.close();
    this.#client.push(null);
    done();
  }

  #fail(error?: unknown): void {
    if (this.#closed) return;
    this.close();
    if (this.#server && !this.#exchange?.response) this.#server.refuse(error);
    else this.#client.fail(error);
  }

  // Waiting

  /** Keeps the client's input waiting until `work` is done, and then goes on with `next`. */
  #hold<Result>(work: Promise<Result>, next: (result: Result) => void): void {
    this.#busy = true;
    const goOn = (result: Result): void => {
      this.#busy = false;
      if (this.#closed) return this.#exchange?.auth?.finish();
      next(result);
      this.#pump();
    };
    work.then(goOn, (error: unknown) => this.#fail(error));
  }

  /** Puts the time limit of a set-up on a login. */
  async #limited<Result>({ attempt }: Link, login: Promise<Result>): Promise<Result> {
    login.catch(ignore);
    const ms = attempt.params.settings.timeout();
    this.#stopTimer();
    this.#timer = new Deadline(
      ms,
      () => this.#fail(timedOut(attempt, ms)),
      () => attempt.isWaitingForProgram,
    );
    return login.finally(() => this.#stopTimer());
  }

  #stopTimer(): void {
    this.#timer?.clear();
    this.#timer = undefined;
  }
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
