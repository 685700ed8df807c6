import dns from 'node:dns/promises';
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { Deadline } from '../../common/deadline';
import { ProxyError } from '../../common/errors';
import { reportError } from '../../common/events';
import { implicitBypass } from '../../routing/bypass';
import { type Decision, type Routing, announce } from '../../routing/decision';
import type { Router } from '../../routing/router';
import type { Target } from '../../routing/target';
import { type Address, authority, canonicalHost } from '../../settings/host';
import type { Login } from '../../settings/login';
import { describeRoute } from '../../settings/proxy-server';
import { describeHangUp } from '../../settings/trust/remedy';
import { DuplexEnd } from '../forward/duplex-end';
import { tunnelAlong } from '../tunnel/route';
import { ConnectionSetup } from '../tunnel/setup';
import type { RelayAddress, RelayClient, RelayEvents, RelayOptions, RelayRequest } from './options';
import { isOwnSocket, isSameSecret } from './private-access';

/** How long a client that has had its last answer may go on sending. */
const LINGER_MS = 2000;

/** A client's connection to the relay, as the end that the engine serves. */
export class ClientEnd extends DuplexEnd {
  readonly socket: Socket;

  constructor(socket: Socket) {
    super();
    this.socket = socket;
    this.attach(socket);
  }

  override push(bytes: Buffer | null): boolean {
    if (bytes === null) this.#linger();
    return bytes === null || !this.socket.writable || this.socket.write(bytes);
  }

  /** Sends a last answer, and closes the connection. */
  finish(answer: Buffer): void {
    this.push(answer);
    this.push(null);
  }

  /** Resets the connection, so that a body that ends with its connection does not pass for whole. */
  override fail(): void {
    if (!this.socket.writable) return;
    this.detach();
    this.socket.write('', () => this.socket.destroyed || this.socket.resetAndDestroy());
  }

  /** Pipes both ways. Each ends by itself, so a client that has finished sending still gets its answer. */
  override join(tunnel: Socket, unsent?: Buffer, _done?: () => void, greeting?: Buffer): void {
    const { socket } = this;
    this.detach();
    if (socket.destroyed) return void tunnel.destroy();
    if (tunnel.destroyed) return void socket.destroy();
    tunnel.allowHalfOpen = true;
    if (greeting) socket.write(greeting);
    if (unsent?.length) tunnel.write(unsent);
    for (const [from, to] of [
      [socket, tunnel],
      [tunnel, socket],
    ] as const) {
      from.pipe(to);
      from.once('close', () => (from.readableEnded ? to.destroySoon() : to.destroy()));
    }
  }

  /** Closes in stages (RFC 9112 9.6): with bytes left unread there would be a reset, which can cost the answer. */
  #linger(): void {
    const { socket } = this;
    if (!socket.writable) return;
    this.detach();
    socket.resume().end(() => {
      if (socket.destroyed) return;
      const deadline = new Deadline(LINGER_MS, () => socket.destroy()).unref();
      socket.once('close', () => deadline.clear());
    });
  }
}

export interface GateOptions extends Pick<RelayOptions, 'authenticate' | 'filter'> {
  /** The user names that go with the one-time password. */
  users: readonly string[];
  /** What a tunnel will carry, where more is known of it than its port. */
  schemeOf?: (request: RelayRequest) => Target['scheme'] | undefined;
  /** The routing for a request, where it is not the router's. */
  routingOf?: (request: RelayRequest, target: Target) => Routing | undefined;
}

/** The idle time after which TCP probes a connection. A client's own probes end at the relay, and a NAT forgets a quiet one. */
export const KEEP_ALIVE_MS = 30_000;

export const LOOP_STATUS = 508;

type Owner = EventEmitter<RelayEvents> & { address(): RelayAddress | undefined };

/** Checks a client's login and request, opens its tunnel and emits the relay's events, for HTTP and SOCKS alike. */
export class Gate {
  readonly router: Router;
  readonly #options: GateOptions;
  readonly #relay: Owner;
  /** The password in the relay's URL, if that has one. */
  oneTimePassword: string | undefined;
  readonly #ownership = new WeakMap<RelayClient, Promise<boolean>>();

  constructor(router: Router, options: GateOptions, relay: Owner) {
    this.router = router;
    this.#options = options;
    this.#relay = relay;
  }

  get needsLogin(): boolean {
    return this.#options.authenticate !== undefined;
  }

  async admits(login: Login | undefined, client: RelayClient): Promise<boolean> {
    const { authenticate, users } = this.#options;
    if (login && this.oneTimePassword) {
      return users.includes(login.username) && isSameSecret(login.password(), this.oneTimePassword);
    }
    if (!authenticate) return this.#isOwn(client);
    if (!login) return false;
    // Not enumerable, so that a callback that logs its argument shows no password.
    const given = Object.defineProperty({ username: login.username, client }, 'password', {
      value: login.password(),
    });
    try {
      return (await authenticate(given as typeof given & { password: string })) === true;
    } catch (error) {
      this.reportFailure(error);
      return false;
    }
  }

  #isOwn(client: RelayClient): Promise<boolean> | boolean {
    const relay = this.#relay.address();
    if (relay && !this.#ownership.has(client)) this.#ownership.set(client, isOwnSocket(client, relay));
    return this.#ownership.get(client) ?? false;
  }

  /** Decides a request's routes. Rejects if the filter forbids the request, or if every route leads back here. */
  async decide(request: RelayRequest, target: Target, isFtp = false): Promise<Decision> {
    const where = authority(target);
    if (this.#options.filter && (await this.#options.filter(request)) !== true) {
      const message = `The proxy relay's filter does not allow ${where}. Ask whoever runs the relay.`;
      throw new ProxyError('ERR_PROXY_DENIED', message, { target: where, setting: 'filter' });
    }
    const routing =
      this.#options.routingOf?.(request, target) ??
      (isFtp ? this.#ftpRouting(target) : this.router.routingFor(target));
    announce(target, routing);
    const decision = await new ConnectionSetup({ settings: this.router.settings, target }).decide(routing);
    const loops = await Promise.all(decision.routes.map((route) => this.#isSelf(route[0] ?? target)));
    if (!loops.includes(true)) return decision;
    const routes = decision.routes.filter((_, index) => !loops[index]);
    if (routes.length > 0) return { ...decision, routes };
    const message = `The route to ${where} leads back to the proxy relay itself. Give the relay another proxy, or none (${decision.reason}).`;
    throw new ProxyError('ERR_PROXY_CONFIG', message, { target: where, statusCode: LOOP_STATUS });
  }

  /** The target of a tunnel, given the one that its port or its request suggests. */
  targetOf(request: RelayRequest, guessed: Target): Target {
    return { ...guessed, scheme: this.#options.schemeOf?.(request) ?? guessed.scheme };
  }

  /**
   * Opens the way to the target and joins the client to it. The client gets `granted` first, and the target
   * `early`. `clientLines` are for an HTTP proxy on the way.
   */
  async tunnel(
    end: ClientEnd,
    request: RelayRequest,
    guessed: Target,
    granted: Buffer,
    early: Buffer,
    clientLines: string,
  ): Promise<void> {
    const target = this.targetOf(request, guessed);
    const decision = await this.decide(request, target);
    if (end.socket.destroyed) return;
    const setup = new ConnectionSetup({
      settings: this.router.settingsOf(decision),
      target,
      clientLines,
      keepAliveMs: KEEP_ALIVE_MS,
    });
    end.socket.once('close', () => setup.cancel());
    const [upstream, route] = await setup.run(
      decision,
      async (attempt) => [await tunnelAlong(attempt), attempt.route] as const,
    );
    if (end.socket.destroyed) return void upstream.destroy();
    end.socket.once('close', () => this.reportClose(request));
    const handshakeBytes = upstream.bytesRead - upstream.readableLength;
    end.join(upstream, early, undefined, granted);
    const proxy = route.at(-1)?.label;
    if (proxy !== undefined) {
      onUnansweredTls(end.socket, early, upstream, handshakeBytes, () => {
        const details = { target: authority(target), proxy, setting: undefined };
        const message = `Cannot reach ${details.target}. ${describeHangUp(proxy)}.`;
        this.reportFailure(new ProxyError('ECONNRESET', message, details), request);
      });
    }
    this.reportConnect(request, { route: describeRoute(route) });
  }

  reportConnect(request: RelayRequest, outcome: { route: string; status?: number }): void {
    this.#emitSafely(request, () => this.#relay.emit('connect', { ...request, ...outcome }));
  }

  reportClose(request: RelayRequest): void {
    this.#emitSafely(request, () => this.#relay.emit('close', request));
  }

  reportFailure(error: unknown, request?: RelayRequest): void {
    reportError(error);
    if (this.#relay.listenerCount('error') > 0) this.#relay.emit('error', error as Error, request);
  }

  /** Emits an event. A listener that throws must not leave a connection half served. */
  #emitSafely(request: RelayRequest, emit: () => void): void {
    try {
      emit();
    } catch (error) {
      this.reportFailure(error, request);
    }
  }

  /** An ftp URL follows our own general setting, else `ftp_proxy` and `all_proxy` as in curl, else plain HTTP's. */
  #ftpRouting(target: Target): Routing {
    const { router } = this;
    const general = router.settings.proxyFor('tcp');
    const found =
      !general || /^all_proxy$/i.test(general.name)
        ? router.settings.variable('ftp_proxy', 'FTP_PROXY')
        : undefined;
    if (!found) return router.routingFor(general ? { ...target, scheme: 'tcp' } : target);
    return router.bypass(target) ?? router.routingOf(found);
  }

  /** Whether an address is one that the relay itself listens on. */
  async #isSelf({ host, port }: Address): Promise<boolean> {
    const own = this.#relay.address();
    if (port !== own?.port) return false;
    const found = await dns.lookup(host, { all: true }).catch(() => []);
    const listensEverywhere = own.address === '0.0.0.0' || own.address === '::';
    const local = Object.values(networkInterfaces()).flatMap((addresses) =>
      addresses?.map(({ address }) => address),
    );
    return found.some(({ address: written }) => {
      const address = written
        .replace(/^::ffff:(?=\d+\.)/, '')
        .replace(/^0\.0\.0\.0$/, '127.0.0.1')
        .replace(/^::$/, '::1');
      return (
        address === own.address || (listensEverywhere && (local.includes(address) || isLoopback(address)))
      );
    });
  }
}

const TLS_HANDSHAKE = 22;

/**
 * Calls `report` if the client begins TLS, and the tunnel ends with no byte of an answer. Other protocols may rightly
 * get none. `early` is what the client sent with its request, and `handshakeBytes` what the proxy sent for itself.
 */
function onUnansweredTls(
  client: Socket,
  early: Buffer,
  tunnel: Socket,
  handshakeBytes: number,
  report: () => void,
): void {
  const onEnd = (): void => {
    if (tunnel.bytesRead === handshakeBytes && !client.readableEnded) report();
  };
  const onFirst = ([type]: Buffer): void => {
    if (type !== TLS_HANDSHAKE) return;
    if (tunnel.readableEnded) onEnd();
    else tunnel.once('end', onEnd).once('error', onEnd);
  };
  if (early.length > 0) onFirst(early);
  else client.once('data', onFirst);
}

export function isLoopback(host: string): boolean {
  const isUnspecified = /^(0\.0\.0\.0\.?|::|::ffff:0:0)$/.test(canonicalHost(host) ?? '::');
  return !isUnspecified && implicitBypass({ host, port: 0 }) === 'loopback';
}

export function clientOf(socket: Socket, protocol: RelayClient['protocol']): RelayClient {
  return { protocol, address: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 };
}
