import type { Socket } from 'node:net';
import { lazy } from '../../common/lazy';
import { type Decision, OWN_PROXY, type Routing, announce, isDecided, newKey } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, sameAddress, schemeOf, targetOfAbsoluteForm } from '../../routing/target';
import { type Address, type ProxyServer, parseAuthority, proxyServer } from '../../settings/host';
import { type Login, parseBasic, percentDecode } from '../../settings/login';
import { bytesOf, fieldValue, keepFields } from '../http1/fields';
import type { RequestHead } from '../http1/head';
import { type SocksAsk, SocksHandshake } from '../socks/server';
import type { ConnectParams } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import { type Destination, type Downstream, ESTABLISHED, type Upstream } from './ends';
import { Forwarder, forwarderToOrigin } from './forwarder';

const loadSocksServer = lazy(() => require('../socks/server') as typeof import('../socks/server'));

const SOCKS_VERSION = 5;
/** The fields of a client's CONNECT that we write ourselves, or that have no place on one. */
const REPLACED = /^(?:host|connection|proxy-connection|content-length|transfer-encoding)$/;

/** The request for which a client asks its proxy for a tunnel, where the hooks have seen it. */
export interface KnownRequest {
  readonly target: Target;
  readonly request: object | undefined;
  /** It is an upgrade or HTTP/2, and so needs a tunnel even in cleartext. */
  readonly needsTunnel: boolean;
  /** Call just before the client is joined to the tunnel. */
  beforeJoin(tunnel: Socket): void;
}

interface TakeoverOptions {
  readonly router: Router;
  /** The address that the client dialled. */
  readonly address: Address;
  readonly findRequest: (address: Address) => KnownRequest | undefined;
  /** The request that the client is writing on this connection, where the hooks can tell. */
  readonly servedRequest?: () => object | undefined;
  /** What the client's dial brings to every set-up, such as its own checks and its trust in an https:// proxy. */
  readonly clientParams?: Partial<ConnectParams>;
}

/**
 * Answers, in place of the configured proxy, a client that has read the variables for itself. Its request
 * then goes by our rules and with our logins, in one hop. Nothing is dialled until it has named its target.
 */
export class Takeover implements Upstream {
  readonly #client: Downstream;
  readonly #options: TakeoverOptions;
  /** The configured proxy at the address that the client dialled. */
  readonly #proxy: ProxyServer | undefined;
  #socks: SocksHandshake | undefined;
  #setup: ConnectionSetup | undefined;
  #ended = false;
  /** The login that the client last gave, and a key that stands for it. */
  #login: { basic: string; key: string } | undefined;

  constructor(client: Downstream, options: TakeoverOptions) {
    this.#client = client;
    this.#options = options;
    this.#proxy = options.router.proxyAt(options.address);
  }

  write(chunks: Buffer[], done: () => void): void {
    const first = chunks.find((chunk) => chunk.length > 0)?.[0];
    if (first === undefined || this.#ended) return done();
    if (this.#socks || first === SOCKS_VERSION) return void this.#readSocks(chunks, done);
    // It reads the client's HTTP, up to a CONNECT.
    const forwarder = new Forwarder(
      this.#client,
      (head) => this.#destinationOf(head),
      (head, early, written) => this.#readConnect(head, early, written),
    );
    this.#client.use(forwarder);
    forwarder.write(chunks, done);
  }

  end(): void {
    this.#ended = true;
    this.close();
    this.#client.push(null);
  }

  resume(): void {}

  close(): void {
    this.#setup?.cancel();
  }

  async #readSocks(chunks: Buffer[], done: () => void): Promise<void> {
    const { SocksHandshake, SOCKS_GRANTED } = loadSocksServer();
    // In a turn of its own, as from a socket: the client may listen only after it has written.
    const send = (bytes: Buffer): void => process.nextTick(() => this.#client.push(bytes));
    this.#socks ??= new SocksHandshake(send);
    const ask = await this.#socks.receive(chunks);
    if (typeof ask !== 'string') return process.nextTick(() => this.#connect(ask, '', SOCKS_GRANTED, done));
    if (ask === 'refused') process.nextTick(() => this.end());
    process.nextTick(done);
  }

  #readConnect(head: RequestHead, early: Buffer, done: () => void): void {
    this.#client.use(this);
    const address = parseAuthority(head.path);
    const lines = keepFields(head.lines, (name) => !REPLACED.test(name));
    if (address) return this.#connect({ ...address, login: loginIn(head), early }, lines, ESTABLISHED, done);
    const bytes = bytesOf(head.text, early);
    this.#open(this.#toProxyItself(), done, (tunnel) => this.#client.join(tunnel, bytes, done));
  }

  #connect({ login, early, ...address }: SocksAsk, lines: string, greeting: Buffer, done: () => void): void {
    const { router, findRequest } = this.#options;
    const known = findRequest(address);
    const target = known?.target ?? router.targetOfTunnel(address);
    const { params, routing } = this.#destination(target, lines, login, known?.request);
    const hasOwnScheme = !login && fieldValue(lines, 'proxy-authorization') !== undefined;
    // From here on the client reads the origin's responses, or SOCKS, and has no use for a 407.
    const withoutChallenge = { params: { ...params, clientLogsInTo: undefined }, routing };
    if (known?.target.scheme === 'http' && !known.needsTunnel && !(hasOwnScheme && params.clientLogsInTo)) {
      // Plain HTTP is forwarded, however the client asked, because proxies refuse CONNECT to port 80.
      const forwarder = forwarderToOrigin(this.#client, router, withoutChallenge);
      this.#client.use(forwarder);
      forwarder.write([early], done);
      return void this.#client.push(greeting);
    }
    this.#open(this.#socks ? withoutChallenge : { params, routing }, done, (tunnel) => {
      known?.beforeJoin(tunnel);
      this.#client.join(tunnel, early, done, greeting);
    });
  }

  /**
   * Opens a tunnel and calls `join`, or fails the client. A 407 that is the client's to answer joins it to the proxy
   * instead, since NTLM and Negotiate have to go on on that connection.
   */
  #open({ params, routing }: Destination, done: () => void, join: (tunnel: Socket) => void): void {
    const setup = (this.#setup = new ConnectionSetup(params));
    const joinOrPassOn = (socket: Socket): void =>
      setup.attempt?.reply?.status === 407 ? this.#client.join(socket, undefined, done) : join(socket);
    setup.tunnel(routing).then(
      // Outside the promise, so that an error in the client's listeners is thrown as Node would throw it.
      (socket) => process.nextTick(joinOrPassOn, socket),
      (error: unknown) => this.#client.fail(error),
    );
  }

  #destinationOf(head: RequestHead | undefined): Destination {
    const target = head && targetOfAbsoluteForm(head.path);
    if (!target) return this.#toProxyItself();
    const scheme = target.scheme === 'http' ? schemeOf(false, head.upgrade) : target.scheme;
    const lines = head.hasProxyAuthorization
      ? keepFields(head.lines, (name) => name === 'proxy-authorization')
      : '';
    return this.#destination({ ...target, scheme }, lines, loginIn(head), this.#options.servedRequest?.());
  }

  /** The destination of what we do not route, such as SOCKS4, an ftp URL or a page of the proxy's own. */
  #toProxyItself(): Destination {
    const { router, address, clientParams } = this.#options;
    const target: Target = { ...address, scheme: 'tcp' };
    return { params: { ...clientParams, settings: router.settings, target }, routing: OWN_PROXY };
  }

  /** Routes a target. `lines` are what the client wrote for its proxy, and `login` is its Basic or SOCKS login. */
  #destination(target: Target, lines: string, login: Login | undefined, request?: object): Destination {
    const { router, clientParams } = this.#options;
    const configured = router.routingFor(target);
    const settings = router.settingsOf(configured);
    const routing = this.#asAimed(configured, target, login);
    announce(target, routing, request);
    // What the client wrote for its proxy goes to no other.
    const staysThere =
      isDecided(routing) &&
      routing.routes.every((route) => route.length === 0 || this.#isAimed(route.at(-1)));
    const clientLogsInTo = (hop: ProxyServer): boolean =>
      this.#isAimed(hop) && settings.auth(hop) === undefined;
    const params: ConnectParams = {
      ...clientParams,
      settings,
      target,
      clientLines: staysThere ? keepFields(lines, (name) => !login || name !== 'proxy-authorization') : '',
      clientLogsInTo: staysThere && !this.#proxy?.login ? clientLogsInTo : undefined,
    };
    return { params, routing };
  }

  /** The routing, as the client's choice of proxy and its login change it. */
  #asAimed(routing: Routing, target: Target, login: Login | undefined): Routing {
    const { router } = this.#options;
    const aimed = this.#proxy;
    if (!isDecided(routing)) return routing;
    // The client asked for the proxy, so only a rule sends it direct; the lack of a variable does not.
    let decision = routing;
    if (aimed && routing.unconfigured) {
      const key = `${aimed.label} ${aimed.login?.username}`;
      decision = router.bypass(target) ?? { routes: [[aimed]], reason: 'the client chose the proxy', key };
    }
    return login && !isSameUser(login, aimed?.login) ? this.#withLogin(decision, login) : decision;
  }

  /** Puts the client's login on the proxy that it dialled, wherever a route passes it. */
  #withLogin(decision: Decision, login: Login): Decision {
    if (this.#login?.basic !== login.basic()) this.#login = { basic: login.basic(), key: newKey() };
    const withLogin = (hop: ProxyServer): ProxyServer =>
      this.#isAimed(hop) ? proxyServer(hop.scheme, hop, login) : hop;
    const routes = decision.routes.map((route) => route.map(withLogin));
    return { ...decision, routes, key: `${decision.key} ${this.#login.key}` };
  }

  #isAimed(hop: ProxyServer | undefined): boolean {
    return hop !== undefined && sameAddress(hop, this.#options.address);
  }
}

function loginIn(head: RequestHead): Login | undefined {
  return head.hasProxyAuthorization ? parseBasic(fieldValue(head.lines, 'proxy-authorization')) : undefined;
}

/** Whether two logins name one user. Ours is then preferred, since some clients forget to decode the one in a URL. */
function isSameUser(theirs: Login, ours: Login | undefined): boolean {
  return ours !== undefined && [theirs.username, percentDecode(theirs.username)].includes(ours.username);
}
