import type { Socket } from 'node:net';
import { ProxyError } from '../../common/errors';
import { lazy } from '../../common/lazy';
import { monotonicNow, setImmediate, setTimeout } from '../../common/timers';
import { type Decision, isDecided } from '../../routing/decision';
import { type Target, isSecure, sameAddress } from '../../routing/target';
import { type ProxyServer, speaksHttp } from '../../settings/proxy-server';
import { Authenticator } from '../auth/authenticator';
import { lists } from '../http1/fields';
import type { ResponseHead } from '../http1/head';
import { type ProxyMemory, memoryOf } from '../tunnel/memory';
import { receive } from '../tunnel/reply';
import { reachProxy, ready, tunnelAlong } from '../tunnel/route';
import type { ConnectParams, RouteAttempt } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import type { Destination } from './ends';
import type { Exchange } from './exchange';

const loadSecure = lazy(
  () => require('../../settings/trust/contexts') as typeof import('../../settings/trust/contexts'),
);

const NO_OPTIONS = {};
const EMPTY = Buffer.alloc(0);

/** How long a connection must stay open after a response to confirm that the proxy keeps it alive. */
export const KEEP_ALIVE_CONFIRM_MS = 1000;
/** The same, where the response promised keep-alive. */
const PROMISED_CONFIRM_MS = 50;

const [SMALLEST_SLICE_BYTES, LARGEST_SLICE_BYTES] = [64 * 1024, 4 * 1024 * 1024];
/** A slice that leaves within this time is followed by one of twice the size. */
const QUICK_SLICE_MS = 20;

export interface LinkListener {
  data(bytes: Buffer): void;
  /** There is room again, after {@link Link.hasRoom} had found none. */
  drained(): void;
  ended(error?: Error): void;
}

/** The connection on which forwarded requests travel: to an HTTP proxy, or else to the origin. */
export class Link {
  readonly attempt: RouteAttempt;
  /** The proxy that reads the requests. Undefined if they go to the origin, by whatever route. */
  readonly proxy: ProxyServer | undefined;
  socket: Socket;
  /** A response has come on it. */
  answered = false;
  /** It has carried an exchange to its end, so the peer may have closed it as idle. */
  used = false;
  /** A scheme such as NTLM has logged the connection itself in. */
  loggedIn = false;
  /** No further request may go on it, and the closing is left to the peer. */
  isSpent = false;
  /** It has been given the client's end. */
  hasPassedEnd = false;
  /** A body goes out in slices, since only the end of a write shows that a slow upload is moving. */
  sliceBytes = SMALLEST_SLICE_BYTES;
  readonly #key: string;
  #listener: LinkListener | undefined;
  #mute: (() => void) | undefined;
  /** The socket whose pending writes are being waited for. */
  #draining: Socket | undefined;
  /** The socket whose last writes have not been seen to leave. */
  #unsent: Socket | undefined;
  /** While its keep-alive is not confirmed: when the last response ended, and whether it promised that. */
  #unconfirmed: { since: number; promised: boolean } | undefined;

  /**
   * Opens a link along the attempt's route. With `hasSpareProxy` the proxy is pinged first, since a request that
   * has been sent cannot fail over.
   * `tunnelled` asks for a connection to the origin even where the proxy could forward.
   */
  static async open(
    attempt: RouteAttempt,
    hasSpareProxy: boolean,
    key: string,
    tunnelled: boolean,
  ): Promise<Link> {
    const { target, settings, proxyTls = NO_OPTIONS } = attempt.params;
    const proxy = attempt.route.at(-1);
    if (speaksHttp(proxy) && !isSecure(target.scheme) && !tunnelled && settings.get('tunnel') !== 'always') {
      const { lastRequest } = memoryOf(settings, proxy);
      if (hasSpareProxy && lastRequest !== 'answered') await ping(attempt, lastRequest === 'dropped');
      return new Link(attempt, proxy, await reachProxy(attempt), key);
    }
    let socket = await tunnelAlong(attempt);
    if (isSecure(target.scheme)) {
      // The client wrote an https URL in the clear, and left TLS to the proxy that we stand in for.
      const { secure } = loadSecure();
      attempt.progress = 'answered';
      socket = attempt.own(secure(socket, target.host, proxyTls, settings.certificates()));
      await ready(socket, 'secureConnect');
    }
    return new Link(attempt, undefined, socket, key);
  }

  private constructor(attempt: RouteAttempt, proxy: ProxyServer | undefined, socket: Socket, key: string) {
    this.attempt = attempt;
    this.proxy = proxy;
    this.socket = socket;
    this.#key = key;
  }

  get isOpen(): boolean {
    return this.socket.writable && !this.socket.readableEnded;
  }

  get isClosed(): boolean {
    return this.socket.destroyed;
  }

  /** What is known of its proxy. Only for a link that has one. */
  get memory(): ProxyMemory {
    return memoryOf(this.attempt.params.settings, this.proxy as ProxyServer);
  }

  /** Whether a request to `target`, whose decision has this `key`, can go on it. */
  serves(target: Target, key: string, tunnelled: boolean): boolean {
    if (key !== this.#key || this.isSpent || !this.isOpen || (tunnelled && this.proxy)) return false;
    const own = this.attempt.params.target;
    return own.scheme === target.scheme && sameAddress(own, target);
  }

  /** Creates the authenticator for one request to the link's proxy. */
  authenticatorFor(method: string, uri: string): Authenticator {
    return new Authenticator(this.attempt, this.proxy as ProxyServer, { method, uri }, () =>
      this.disconnect(),
    );
  }

  /** Sends its bytes and its end to `listener`. False if it was being listened to already. */
  listen(listener: LinkListener): boolean {
    if (this.#mute) return false;
    this.#listener = listener;
    const { socket } = this;
    const ended = (): void => {
      if (!this.#mute || socket !== this.socket) return;
      this.mute();
      listener.ended(socket.errored ?? undefined);
    };
    socket.on('data', listener.data).on('end', ended).on('close', ended).resume();
    if (socket.closed) setImmediate(ended);
    this.#mute = (): unknown =>
      socket.off('data', listener.data).off('end', ended).off('close', ended).pause();
    return true;
  }

  /** Gathers what is written until {@link uncork}, so that a head and its body leave together. */
  cork(): void {
    if (!this.socket.writableCorked) this.socket.cork();
  }

  uncork(): void {
    if (this.socket.writableCorked) this.socket.uncork();
  }

  /** Whether it can take another slice. If not, the listener is told when it can. */
  hasRoom(): boolean {
    const { socket } = this;
    if (!this.isOpen) return true;
    if (this.#draining === socket) return false;
    if (socket.writableLength < this.sliceBytes) return true;
    this.#draining = socket;
    const since = monotonicNow();
    socket.write(EMPTY, () => {
      if (socket !== this.socket) return;
      this.#draining = undefined;
      const isQuick = monotonicNow() - since < QUICK_SLICE_MS;
      this.sliceBytes = isQuick ? Math.min(2 * this.sliceBytes, LARGEST_SLICE_BYTES) : SMALLEST_SLICE_BYTES;
      this.#listener?.drained();
    });
    return false;
  }

  write(bytes: Buffer): void {
    if (this.isOpen) this.socket.write(bytes);
    else this.#unsent = this.socket;
  }

  /** Calls `done` once what has been written has left, or has been lost. */
  afterWrites(done: () => void): void {
    const { socket } = this;
    if (socket.writableLength === 0 || !this.isOpen) return done();
    this.#unsent = socket;
    socket.write(EMPTY, (error) => {
      if (!error) this.#unsent = undefined;
      done();
    });
  }

  /** Not all that was written to it has left. */
  get hasUnsentBytes(): boolean {
    return this.#unsent === this.socket || this.socket.writableLength > 0;
  }

  passEnd(): void {
    this.hasPassedEnd = true;
    this.socket.end();
  }

  /** Goes on after a pause, unless it has been muted. */
  resume(): void {
    if (this.#mute) this.socket.resume();
  }

  /** Leaves incoming bytes in the socket, for a handshake to read. */
  mute(): void {
    this.#mute?.();
    this.#mute = undefined;
  }

  /** Mutes it, and puts back bytes that have been read too soon. */
  putBack(bytes: Buffer): void {
    this.mute();
    if (bytes.length > 0) this.socket.unshift(bytes);
  }

  /** Closes the present connection. Unlike `close`, it leaves {@link renew} possible. */
  disconnect(): void {
    this.mute();
    this.socket.destroy();
  }

  /** Replaces the connection to the proxy with a new one. */
  async renew(): Promise<void> {
    this.disconnect();
    this.loggedIn = false;
    this.used = false;
    this.socket = await reachProxy(this.attempt);
  }

  close(): void {
    this.mute();
    this.attempt.close();
  }

  /** Settles what becomes of it after an exchange. */
  conclude({ responseHead: head, response, body, isPersistent }: Exchange): void {
    if (!head || !response?.done || !body.done) this.disconnect();
    else if (!isPersistent || !(this.proxy ? head.persistentWithProxy : head.persistent)) this.isSpent = true;
    else if (this.proxy && (!this.used || this.#unconfirmed)) this.#noteKeptOpen(head);
    this.used = true;
    this.sliceBytes = SMALLEST_SLICE_BYTES;
  }

  // Some proxies, Tinyproxy among them, close the connection after each response without saying so. A request that
  // is written just then is lost, and a POST cannot be sent again. So such a request goes on a used connection only
  // once the proxy has shown that it keeps them open.

  /** Whether the proxy may be about to close it under a request that cannot be sent again. */
  isAtRisk(exchange: Exchange): boolean {
    return this.#unconfirmed !== undefined && !this.memory.keepsAlive && !exchange.isRepeatable;
  }

  /**
   * Resolves to whether an unconfirmed link can be used. If not, it is no longer the caller's: it is watched a
   * little longer, to learn whether the proxy keeps it, and closed.
   */
  async confirmKeepAlive(): Promise<boolean> {
    const { since, promised } = this.#unconfirmed ?? { since: 0, promised: false };
    const leftMs = (promised ? PROMISED_CONFIRM_MS : KEEP_ALIVE_CONFIRM_MS) - (monotonicNow() - since);
    const isWorthWaiting = promised || leftMs <= 0;
    const isKept = new Promise<boolean>((resolve) => {
      // One more turn, so that an end that has arrived meanwhile is seen.
      const timer = setTimeout(
        () => setImmediate(() => resolve((this.memory.keepsAlive = this.isOpen))),
        Math.max(leftMs, 0),
      );
      if (!isWorthWaiting) timer.unref();
    });
    if (isWorthWaiting) return isKept;
    this.mute();
    this.socket.unref().resume();
    void isKept.then(() => this.close());
    return false;
  }

  /** Records that the peer has closed it. True if a proxy did so right after a response. */
  noteClosing(): boolean {
    const isAbrupt = monotonicNow() - (this.#unconfirmed?.since ?? -Infinity) < KEEP_ALIVE_CONFIRM_MS;
    if (isAbrupt) this.memory.keepsAlive = false;
    return isAbrupt;
  }

  /** Records the end of a response that did not announce that the proxy would close the connection. */
  #noteKeptOpen(head: ResponseHead): void {
    const { memory } = this;
    // A login may go on on this connection, so its next step waits for confirmation and does not take another.
    const isChallenge = head.status === 401 || head.status === 407;
    if (this.used && !isChallenge) memory.keepsAlive = true;
    const promised = isChallenge || lists(`${head.connection},${head.proxyConnection}`, 'keep-alive');
    this.#unconfirmed = memory.keepsAlive
      ? undefined
      : { since: monotonicNow(), promised: promised && memory.keepsAlive !== false };
  }
}

/**
 * Waits for a sign of life from the route's last proxy, on a connection of its own. The request has no host, so no
 * proxy can pass it on. A hang-up counts as an answer, unless the proxy `hasDropped` a real request as well.
 */
async function ping(attempt: RouteAttempt, hasDropped: boolean): Promise<void> {
  const socket = await reachProxy(attempt);
  attempt.waitingFor = 'did not answer';
  socket.write('OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n');
  await receive(attempt, socket).catch((error: unknown) => {
    if (hasDropped) throw error;
  });
  socket.destroy();
}

/** Holds the one link of a client's connection, and replaces it when a request needs another. */
export class LinkSlot {
  link: Link | undefined;
  #setup: ConnectionSetup | undefined;
  #closed = false;

  /** The present link, if the request can go on it at once. */
  ready(exchange: Exchange): Link | undefined {
    const { link } = this;
    const { params, routing } = exchange.destination;
    const fits = isDecided(routing) && link?.serves(params.target, routing.key, exchange.tunnelled);
    return link && fits && !link.isAtRisk(exchange) ? link : undefined;
  }

  /** Finds or opens the link for a request. Without `exchange`, it connects ahead of the first one. */
  async find({ params, routing }: Destination, exchange?: Exchange): Promise<Link> {
    const decision = isDecided(routing) ? routing : await this.newSetup(params).decide(routing);
    const tunnelled = exchange?.tunnelled === true;
    const { link } = this;
    if (link?.serves(params.target, decision.key, tunnelled)) {
      if (!exchange || !link.isAtRisk(exchange) || (await link.confirmKeepAlive())) return link;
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
