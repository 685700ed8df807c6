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
import { type Address, authority, canonicalHost, describeRoute } from '../../settings/host';
import type { Login } from '../../settings/login';
import { describeHangUp } from '../../settings/trust/remedy';
import { SCHEMES } from '../../settings/variables';
import { type Destination, DuplexEnd } from '../forward/ends';
import { socksRefusal } from '../socks/server';
import { describeStatus, socksReplyOf } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import type { RelayAddress, RelayClient, RelayEvents, RelayOptions, RelayRequest } from './options';
import { isOwnSocket, isSameSecret } from './private-access';

/** How long a client that has had its last answer may go on sending. */
const LINGER_MS = 2000;
const LOOP_STATUS = 508;
const TLS_HANDSHAKE = 22;
/** The user names that go with a one-time password. */
const USERS = ['proxywide', ...SCHEMES];

/** What the clients of one relay share. */
export interface Rules extends Pick<RelayOptions, 'authenticate' | 'filter'> {
  readonly relay: EventEmitter<RelayEvents> & { address(): RelayAddress | undefined };
  readonly router: Router;
  /** The password in the relay's URL, if that has one. */
  oneTimePassword: string | undefined;
}

/** The idle time after which TCP probes a connection. A client's own probes end at the relay, and a NAT forgets a quiet one. */
export const KEEP_ALIVE_MS = 30_000;

/** Checks one client's login and requests, opens its tunnel and emits the relay's events, for HTTP and SOCKS alike. */
export class Gate extends DuplexEnd {
  readonly socket: Socket;
  readonly #rules: Rules;
  readonly #client: RelayClient;
  readonly #handshakeLimit: Deadline | undefined;
  #isOwn: Promise<boolean> | undefined;
  #username: string | undefined;
  /** The request under way, once it has been admitted. */
  #request: RelayRequest | undefined;
  #isAnswered = false;

  constructor(socket: Socket, protocol: RelayClient['protocol'], rules: Rules, handshakeLimit?: Deadline) {
    super();
    this.attach((this.socket = socket));
    this.#rules = rules;
    this.#client = { protocol, address: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 };
    this.#handshakeLimit = handshakeLimit;
    socket.once('close', () => this.reportClose());
  }

  async admits(login: Login | undefined): Promise<boolean> {
    const { relay, authenticate, oneTimePassword } = this.#rules;
    const client = this.#client;
    this.#username = login?.username;
    if (login && oneTimePassword)
      return USERS.includes(login.username) && isSameSecret(login.password(), oneTimePassword);
    if (!authenticate) {
      const own = relay.address();
      this.#isOwn ??= own && isOwnSocket(client, own);
      return this.#isOwn ?? false;
    }
    if (!login) return false;
    const given = { username: login.username, password: login.password(), client };
    // So that a callback that logs its argument shows no password.
    Object.defineProperty(given, 'password', { enumerable: false });
    try {
      return (await authenticate(given)) === true;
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
    const { relay, router, filter } = this.#rules;
    const { host, port } = asked;
    const request = { host, port, method, username: this.#username, client: this.#client };
    this.#request = request;
    this.#handshakeLimit?.clear();
    const where = authority(asked);
    if (filter && (await filter(request)) !== true) {
      const message = `The proxy relay's filter does not allow ${where}. Ask whoever runs the relay.`;
      throw new ProxyError('ERR_PROXY_DENIED', message, { target: where, setting: 'filter' });
    }

    // Under `run`, the user name tells which scheme's variable the client has read. A CONNECT shows no scheme.
    const read = this.#rules.oneTimePassword ? SCHEMES.find((name) => name === this.#username) : undefined;
    const isRead = read && kind === 'tunnel' && (read.startsWith('ws') || (port !== 80 && port !== 443));
    const target = isRead ? { ...asked, scheme: read } : asked;
    let routing = kind === 'ftp' ? ftpRouting(router, target) : router.routingFor(target);
    // A tool that takes `https_proxy` for an http URL, as npm does, gets that proxy if none is set for http.
    if (read && (routing as Decision).unconfigured) routing = router.routingFor({ ...target, scheme: read });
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
    const upstream = await setup.tunnel(routing);
    const { route = [] } = setup.attempt ?? {};
    if (socket.destroyed) return void upstream.destroy();
    this.#watchHandshake(upstream, early, authority(guessed), route.at(-1)?.label);
    this.join(upstream, early, undefined, granted);
    this.reportConnect({ route: describeRoute(route) });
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

  /** Tells the client why its request has failed. An answer that has begun is reset, so as not to pass for whole. */
  override fail(error?: unknown): void {
    const { socket } = this;
    if (this.#isAnswered && socket.writable) {
      this.detach();
      socket.write('', () => socket.destroyed || socket.resetAndDestroy());
    }
    if (this.#isAnswered || socket.destroyed) return;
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

  /** Reports a tunnel in which the client begins TLS and gets no byte of an answer. Other protocols may rightly get none. */
  #watchHandshake(tunnel: Socket, early: Buffer, target: string, proxy: string | undefined): void {
    const [request, proxysOwnBytes] = [this.#request, tunnel.bytesRead - tunnel.readableLength];
    const onEnd = (): void => {
      if (!proxy || tunnel.bytesRead > proxysOwnBytes || this.socket.readableEnded) return;
      const message = `Cannot reach ${target}. ${describeHangUp(proxy)}.`;
      const error = new ProxyError('ECONNRESET', message, { target, proxy, setting: undefined });
      reportFailure(this.#rules, error, request);
    };
    const onFirst = ([type]: Buffer): unknown =>
      type === TLS_HANDSHAKE &&
      (tunnel.readableEnded ? onEnd() : tunnel.once('end', onEnd).once('error', onEnd));
    if (early.length > 0) onFirst(early);
    else this.socket.once('data', onFirst);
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
