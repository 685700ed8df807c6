import type { Socket } from 'node:net';
import { type Target, isSecure, sameAddress } from '../../routing/target';
import { type ProxyServer, speaksHttp } from '../../settings/proxy-url';
import { ready } from '../dial';
import type { Leg } from '../leg';
import { memoryOf } from '../memory';
import { reachProxy, tunnelAlong } from '../route';
import { ping } from './liveness';

const NO_OPTIONS = {};

export interface LinkListener {
  data(bytes: Buffer): void;
  ended(error?: Error): void;
}

/** The connection on which forwarded requests travel: to an HTTP proxy, or else to the origin. */
export class Link {
  readonly leg: Leg;
  /** The proxy that reads the requests. Undefined if they go to the origin, by whatever route. */
  readonly proxy: ProxyServer | undefined;
  socket: Socket;
  /** A response has come on it. */
  answered = false;
  /** A scheme such as NTLM has logged the connection itself in. */
  loggedIn = false;
  readonly #key: string;
  #mute: (() => void) | undefined;

  /** `last` says that no route follows, so that a silent proxy need not be found out before a request is sent. */
  static async open(leg: Leg, last: boolean, key: string): Promise<Link> {
    const { target, settings, proxyTls = NO_OPTIONS } = leg.job;
    const proxy = leg.route.at(-1);
    if (speaksHttp(proxy) && !isSecure(target.scheme)) {
      if (!last && !memoryOf(settings, proxy).alive) await ping(leg);
      return new Link(leg, proxy, await reachProxy(leg), key);
    }
    let socket = await tunnelAlong(leg);
    if (isSecure(target.scheme)) {
      // The client wrote an https URL in the clear, and left TLS to the proxy that we stand in for.
      const { secure } = require('../../secure') as typeof import('../../secure');
      leg.reached = true;
      socket = leg.own(secure(socket, target.host, proxyTls, settings.certificates()));
      await ready(socket, 'secureConnect');
    }
    return new Link(leg, undefined, socket, key);
  }

  private constructor(leg: Leg, proxy: ProxyServer | undefined, socket: Socket, key: string) {
    this.leg = leg;
    this.proxy = proxy;
    this.socket = socket.setKeepAlive(true, 60_000);
    this.#key = key;
  }

  get isOpen(): boolean {
    return this.socket.writable && !this.socket.readableEnded;
  }

  serves(target: Target, key: string): boolean {
    const own = this.leg.job.target;
    return key === this.#key && own.scheme === target.scheme && sameAddress(own, target) && this.isOpen;
  }

  listen(listener: LinkListener): void {
    if (this.#mute) return;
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
  }

  /** Leaves incoming bytes in the socket, for a handshake to read. */
  mute(): void {
    this.#mute?.();
    this.#mute = undefined;
  }

  /** Replaces the connection to the proxy with a new one. */
  async renew(): Promise<void> {
    this.mute();
    this.socket.destroy();
    this.loggedIn = false;
    this.socket = await reachProxy(this.leg);
  }

  close(): void {
    this.mute();
    this.leg.close();
  }
}
