import type { Socket } from 'node:net';
import { lazy } from '../../common/lazy';
import { monotonicNow, setImmediate, setTimeout } from '../../common/timers';
import { type Target, isSecure, originOf, sameAddress } from '../../routing/target';
import { type ProxyServer, canonicalHost, speaksHttp } from '../../settings/host';
import { lists } from '../http1/fields';
import type { ResponseHead } from '../http1/head';
import { type ProxyMemory, memoryOf } from '../tunnel/memory';
import { receive } from '../tunnel/reply';
import { loadSecure, reachProxy, ready, tunnelAlong } from '../tunnel/route';
import type { RouteAttempt } from '../tunnel/route-attempt';

const loadSystemLogin = lazy(() => require('../auth/system-login') as typeof import('../auth/system-login'));

/** How long a connection must stay open after a response to confirm that the proxy keeps it alive. */
export const KEEP_ALIVE_CONFIRM_MS = 1000;
/** The same, where the response promised keep-alive. */
const PROMISED_CONFIRM_MS = 50;

const [SMALLEST_SLICE_BYTES, LARGEST_SLICE_BYTES] = [64 * 1024, 4 * 1024 * 1024];
/** A slice that leaves within this time is followed by one of twice the size. */
const QUICK_SLICE_MS = 20;

/** The connection on which forwarded requests travel: to an HTTP proxy, or else to the origin. */
export class Link {
  readonly attempt: RouteAttempt;
  /** The proxy that reads the requests. Undefined if they go to the origin, by whatever route. */
  readonly proxy: ProxyServer | undefined;
  /** `http://host[:port]` of its target. */
  readonly origin: string;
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
  #mute: (() => void) | undefined;
  /** The socket whose pending writes are being waited for. */
  #draining: Socket | undefined;
  /** The socket whose last writes have not been seen to leave. */
  #unsent: Socket | undefined;
  /** While its keep-alive is not confirmed: when the last response ended, and whether it promised that. */
  #unconfirmed: { since: number; promised: boolean } | undefined;

  constructor(attempt: RouteAttempt, proxy: ProxyServer | undefined, socket: Socket, key: string) {
    const { host, port } = attempt.params.target;
    this.attempt = attempt;
    this.proxy = proxy;
    this.origin = originOf({ scheme: 'http', host: canonicalHost(host) ?? '', port });
    this.socket = socket;
    this.#key = key;
  }

  get isOpen(): boolean {
    return this.socket.writable && !this.socket.readableEnded;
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

  /** Whether we might be able to meet a 407. */
  hasLogin(): boolean {
    try {
      if (this.proxy?.login ?? this.attempt.params.settings.auth(this.proxy)) return true;
    } catch {
      // A setting that has turned bad is reported when a login is asked for.
    }
    return loadSystemLogin().hasKerberos() || loadSystemLogin().canSignOn();
  }

  /** Passes on its bytes and its end, until it is muted. False if it was being listened to already. */
  listen(onData: (bytes: Buffer) => void, onEnd: (error: Error | undefined) => void): boolean {
    if (this.#mute) return false;
    const { socket } = this;
    const ended = (): void => {
      if (!this.#mute || socket !== this.socket) return;
      this.mute();
      onEnd(socket.errored ?? undefined);
    };
    socket.on('data', onData).on('end', ended).on('close', ended).resume();
    if (socket.closed) setImmediate(ended);
    this.#mute = (): unknown => socket.off('data', onData).off('end', ended).off('close', ended).pause();
    return true;
  }

  /** Gathers what is written until the socket is uncorked, so that a head and its body leave together. */
  cork(): void {
    if (!this.socket.writableCorked) this.socket.cork();
  }

  /** Whether it can take another slice. If not, `onRoom` is called when it can. */
  hasRoom(onRoom: () => void): boolean {
    const { socket } = this;
    if (!this.isOpen) return true;
    if (this.#draining === socket) return false;
    if (socket.writableLength < this.sliceBytes) return true;
    this.#draining = socket;
    const since = monotonicNow();
    socket.write('', () => {
      if (socket !== this.socket) return;
      this.#draining = undefined;
      const isQuick = monotonicNow() - since < QUICK_SLICE_MS;
      this.sliceBytes = isQuick ? Math.min(2 * this.sliceBytes, LARGEST_SLICE_BYTES) : SMALLEST_SLICE_BYTES;
      onRoom();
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
    socket.write('', (error) => {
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

  /** Settles what becomes of it after an exchange. There is no `head` unless both messages have passed whole. */
  conclude(head: ResponseHead | undefined, isPersistent: boolean): void {
    if (!head) this.disconnect();
    else if (!isPersistent || !(this.proxy ? head.persistentWithProxy : head.persistent)) this.isSpent = true;
    else if (this.proxy && (!this.used || this.#unconfirmed)) this.#noteKeptOpen(head);
    this.used = true;
    this.sliceBytes = SMALLEST_SLICE_BYTES;
  }

  // Some proxies, Tinyproxy among them, close the connection after each response without saying so. A request that
  // is written just then is lost, and a POST cannot be sent again. So such a request goes on a used connection only
  // once the proxy has shown that it keeps them open.

  /** The proxy may be about to close it. */
  get isAtRisk(): boolean {
    return this.#unconfirmed !== undefined && !this.memory.keepsAlive;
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
 * Opens a link along the attempt's route. With `hasSpareProxy` the proxy is pinged first, since a request that has
 * been sent cannot fail over. `tunnelled` asks for a connection to the origin even where the proxy could forward.
 */
export async function openLink(
  attempt: RouteAttempt,
  hasSpareProxy: boolean,
  key: string,
  tunnelled: boolean,
): Promise<Link> {
  const { target, settings, proxyTls } = attempt.params;
  const proxy = attempt.route.at(-1);
  if (speaksHttp(proxy) && !isSecure(target.scheme) && !tunnelled && settings.get('tunnel') !== 'always') {
    if (hasSpareProxy) await ping(attempt, memoryOf(settings, proxy));
    return new Link(attempt, proxy, await reachProxy(attempt), key);
  }
  let socket = await tunnelAlong(attempt);
  if (isSecure(target.scheme)) {
    // The client wrote an https URL in the clear, and left TLS to the proxy that we stand in for.
    attempt.progress = 'answered';
    socket = attempt.own(loadSecure().secure(socket, target.host, proxyTls, settings.certificates()));
    await ready(socket, 'secureConnect');
  }
  return new Link(attempt, undefined, socket, key);
}

/**
 * Waits for a sign of life from the route's last proxy, on a connection of its own. The request has no host, so no
 * proxy can pass it on. A hang-up counts as an answer, unless the proxy has dropped a real request as well.
 */
async function ping(attempt: RouteAttempt, { lastRequest }: ProxyMemory): Promise<void> {
  if (lastRequest === 'answered') return;
  const socket = await reachProxy(attempt);
  attempt.waitingFor = 'did not answer';
  socket.write('OPTIONS * HTTP/1.1\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n');
  await receive(attempt, socket).catch((error: unknown) => {
    if (lastRequest === 'dropped') throw error;
  });
  socket.destroy();
}
