import type { Socket } from 'node:net';
import { lazy } from '../../common/lazy';
import { setImmediate } from '../../common/timers';
import { type Target, isSecure, sameAddress } from '../../routing/target';
import { type ProxyServer, speaksHttp } from '../../settings/proxy-server';
import { Authenticator } from '../auth/authenticator';
import { type ProxyMemory, memoryOf } from '../tunnel/memory';
import { receive } from '../tunnel/reply';
import { reachProxy, ready, tunnelAlong } from '../tunnel/route';
import type { RouteAttempt } from '../tunnel/route-attempt';

const loadSecure = lazy(
  () => require('../../settings/trust/secure') as typeof import('../../settings/trust/secure'),
);

const NO_OPTIONS = {};

export interface LinkListener {
  data(bytes: Buffer): void;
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
  readonly #key: string;
  #mute: (() => void) | undefined;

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
