import dns from 'node:dns/promises';
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { Deadline } from '../../common/deadline';
import { ProxyError, codeOf, messageOf } from '../../common/errors';
import { reportError } from '../../common/events';
import { implicitBypass } from '../../routing/bypass';
import { type Decision, type Routing, announce } from '../../routing/decision';
import type { Router } from '../../routing/router';
import type { Target } from '../../routing/target';
import { type Address, authority, canonicalHost } from '../../settings/host';
import type { Login } from '../../settings/login';
import { describeRoute } from '../../settings/proxy-server';
import { describeHangUp } from '../../settings/trust/remedy';
import { type Destination, DuplexEnd } from '../forward/ends';
import { socksRefusal } from '../socks/server';
import { describeStatus, socksReplyOf } from '../tunnel/failures';
import { tunnelAlong } from '../tunnel/route';
import { ConnectionSetup } from '../tunnel/setup';
import type {
  RelayAddress,
  RelayClient,
  RelayEvents,
  RelayLogin,
  RelayOptions,
  RelayRequest,
} from './options';
import { isOwnSocket, isSameSecret } from './private-access';

/** How long a client that has had its last answer may go on sending. */
const LINGER_MS = 2000;
const LOOP_STATUS = 508;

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

/** What the relay of `run` knows of a request by its user name. */
export interface RunRules {
  /** The user names that go with the one-time password. */
  readonly users: readonly string[];
  /** What a tunnel will carry, where more is known of it than its port. */
  schemeOf(request: RelayRequest): Target['scheme'] | undefined;
  /** The routing for a request, where it is not the router's. */
  routingOf(request: RelayRequest, target: Target, router: Router): Routing | undefined;
}

/** What the clients of one relay share. */
export interface Rules extends Pick<RelayOptions, 'authenticate' | 'filter'> {
  readonly relay: EventEmitter<RelayEvents> & { address(): RelayAddress | undefined };
  readonly router: Router;
  readonly forRun: RunRules | undefined;
  /** The password in the relay's URL, if that has one. */
  oneTimePassword: string | undefined;
}

/** The user name in the relay's URL. */
export const USER = 'proxywide';

/** The idle time after which TCP probes a connection. A client's own probes end at the relay, and a NAT forgets a quiet one. */
export const KEEP_ALIVE_MS = 30_000;

/** Checks one client's login and requests, opens its tunnel and emits the relay's events, for HTTP and SOCKS alike. */
export class Gate extends ClientEnd {
  readonly #rules: Rules;
  readonly #client: RelayClient;
  readonly #handshakeLimit: Deadline | undefined;
  #isOwn: Promise<boolean> | undefined;
  #username: string | undefined;
  /** The request under way, once it has been admitted. */
  #request: RelayRequest | undefined;
  #isAnswered = false;

  constructor(socket: Socket, protocol: RelayClient['protocol'], rules: Rules, handshakeLimit?: Deadline) {
    super(socket);
    this.#rules = rules;
    this.#client = { protocol, address: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 };
    this.#handshakeLimit = handshakeLimit;
    socket.once('close', () => this.reportClose());
  }

  async admits(login: Login | undefined): Promise<boolean> {
    const { relay, authenticate, oneTimePassword, forRun } = this.#rules;
    const client = this.#client;
    this.#username = login?.username;
    if (login && oneTimePassword) {
      const users = forRun?.users ?? [USER];
      return users.includes(login.username) && isSameSecret(login.password(), oneTimePassword);
    }
    if (!authenticate) {
      const own = relay.address();
      this.#isOwn ??= own && isOwnSocket(client, own);
      return this.#isOwn ?? false;
    }
    if (!login) return false;
    // Not enumerable, so that a callback that logs its argument shows no password.
    const given = Object.defineProperty({ username: login.username, client }, 'password', {
      value: login.password(),
    });
    try {
      return (await authenticate(given as RelayLogin)) === true;
    } catch (error) {
      reportFailure(this.#rules, error);
      return false;
    }
  }

  /**
   * Decides the routes of an admitted request. Rejects if the filter forbids it, or if every route leads back here.
   * `clientLines` are for an HTTP proxy on the way.
   */
  async decide(
    method: string,
    asked: Target,
    kind: 'plain' | 'tunnel' | 'ftp',
    clientLines: string,
  ): Promise<Destination & { routing: Decision }> {
    const { relay, router, filter, forRun } = this.#rules;
    const { host, port } = asked;
    const request = { host, port, method, username: this.#username, client: this.#client };
    this.#request = request;
    this.#handshakeLimit?.clear();
    const where = authority(asked);
    if (filter && (await filter(request)) !== true) {
      const message = `The proxy relay's filter does not allow ${where}. Ask whoever runs the relay.`;
      throw new ProxyError('ERR_PROXY_DENIED', message, { target: where, setting: 'filter' });
    }

    const scheme = kind === 'tunnel' ? forRun?.schemeOf(request) : undefined;
    const target = scheme ? { ...asked, scheme } : asked;
    const routing =
      forRun?.routingOf(request, target, router) ??
      (kind === 'ftp' ? ftpRouting(router, target) : router.routingFor(target));
    announce(target, routing);
    const decision = await new ConnectionSetup({ settings: router.settings, target }).decide(routing);
    const own = relay.address();
    const loops = await Promise.all(decision.routes.map((route) => leadsTo(own, route[0] ?? target)));
    const routes = decision.routes.filter((_, index) => !loops[index]);
    if (routes.length === 0) {
      const message = `The route to ${where} leads back to the proxy relay itself. Give the relay another proxy, or none (${decision.reason}).`;
      throw new ProxyError('ERR_PROXY_CONFIG', message, { target: where, statusCode: LOOP_STATUS });
    }
    const params = { settings: router.settingsOf(decision), target, clientLines, keepAliveMs: KEEP_ALIVE_MS };
    return { params, routing: { ...decision, routes } };
  }

  /** Opens the way to an address and joins the client to it. The client gets `granted` first, and the target `early`. */
  async tunnel(address: Address, granted: Buffer, early: Buffer, clientLines: string): Promise<void> {
    const { socket } = this;
    const guessed = this.#rules.router.targetOfTunnel(address);
    const { params, routing } = await this.decide('CONNECT', guessed, 'tunnel', clientLines);
    if (socket.destroyed) return;
    const setup = new ConnectionSetup(params);
    socket.once('close', () => setup.cancel());
    const [upstream, route] = await setup.run(
      routing,
      async (attempt) => [await tunnelAlong(attempt), attempt.route] as const,
    );
    if (socket.destroyed) return void upstream.destroy();
    const handshakeBytes = upstream.bytesRead - upstream.readableLength;
    this.join(upstream, early, undefined, granted);
    const proxy = route.at(-1)?.label;
    if (proxy !== undefined) {
      const request = this.#request;
      onUnansweredTls(socket, early, upstream, handshakeBytes, () => {
        const details = { target: authority(guessed), proxy, setting: undefined };
        const message = `Cannot reach ${details.target}. ${describeHangUp(proxy)}.`;
        reportFailure(this.#rules, new ProxyError('ECONNRESET', message, details), request);
      });
    }
    this.reportConnect({ route: describeRoute(route) });
  }

  /** Tells the client why its request has failed, unless its answer has begun. */
  override fail(error?: unknown): void {
    if (this.#isAnswered) return super.fail();
    if (this.socket.destroyed) return;
    const request = this.#request;
    this.finish(this.#client.protocol === 'http' ? httpRefusal(error, request?.method) : socksRefusal(error));
    if (!(error instanceof Refusal)) reportFailure(this.#rules, error, request);
  }

  reportConnect(outcome: { route: string; status?: number }): void {
    this.#isAnswered = true;
    this.#emitSafely((request) => this.#rules.relay.emit('connect', { ...request, ...outcome }));
  }

  /** Ends the request under way. */
  reportClose(): void {
    if (this.#isAnswered) this.#emitSafely((request) => this.#rules.relay.emit('close', request));
    this.#isAnswered = false;
    this.#request = undefined;
  }

  /** A listener that throws must not leave a connection half served. */
  #emitSafely(emit: (request: RelayRequest) => void): void {
    try {
      emit(this.#request as RelayRequest);
    } catch (error) {
      reportFailure(this.#rules, error, this.#request);
    }
  }
}

export function reportFailure({ relay }: Rules, error: unknown, request?: RelayRequest): void {
  reportError(error);
  if (relay.listenerCount('error') > 0) relay.emit('error', error as Error, request);
}

/** An ftp URL follows our own general setting, else `ftp_proxy` and `all_proxy` as in curl, else plain HTTP's. */
function ftpRouting(router: Router, target: Target): Routing {
  const general = router.settings.proxyFor('tcp');
  const isOurs = general !== undefined && !/^all_proxy$/i.test(general.name);
  const found = isOurs ? undefined : router.settings.variable('ftp_proxy', 'FTP_PROXY');
  if (!found) return router.routingFor(general ? { ...target, scheme: 'tcp' } : target);
  return router.bypass(target) ?? router.routingOf(found);
}

/** Whether a connection to this host and port would reach the relay that listens at `own`. */
async function leadsTo(own: RelayAddress | undefined, { host, port }: Address): Promise<boolean> {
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
    return address === own.address || (listensEverywhere && (local.includes(address) || isLoopback(address)));
  });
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

/** An answer of the relay's own to what an HTTP client has sent. It is no failure of the way onward. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, text: string) {
    super(text);
    this.status = status;
  }
}

/** A 407 from upstream becomes 502: the client's login is for us, and is not what failed. */
function statusFor(error: unknown): number {
  if (error instanceof Refusal) return error.status;
  const upstream = error instanceof ProxyError ? error.statusCode : undefined;
  const code = codeOf(error);
  if (code === undefined) return 500;
  if (upstream !== undefined && [403, 503, 504, LOOP_STATUS].includes(upstream)) return upstream;
  if (code === 'ERR_PROXY_DENIED' || socksReplyOf(error) === 2) return 403;
  return code === 'ETIMEDOUT' ? 504 : 502;
}

/** The response to a request that has failed, after which the connection is closed. */
function httpRefusal(error: unknown, method: string | undefined): Buffer {
  const status = statusFor(error);
  // An error of the `filter` callback has no code, and its words are not for the client.
  const message = status === 500 ? 'The proxy relay failed.' : messageOf(error);
  const lines = [
    `HTTP/1.1 ${describeStatus(status)}`,
    ...(status === 407 ? ['Proxy-Authenticate: Basic realm="proxywide"'] : []),
    // RFC 9209. A client of CONNECT shows no body, but proxywide shows this.
    `Proxy-Status: proxywide; details="${message.replace(/[^ -~]/g, '?').replace(/["\\]/g, '\\$&')}"`,
    'Content-Type: text/plain; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(message) + 1}`,
    'Connection: close',
  ];
  return Buffer.from(`${lines.join('\r\n')}\r\n\r\n${method === 'HEAD' ? '' : `${message}\n`}`);
}
