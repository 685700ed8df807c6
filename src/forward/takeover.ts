import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { lazy } from '../common/lazy';
import { OWN_PROXY, type Routing, announce, isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, sameAddress, schemeOf, targetOfAbsoluteForm } from '../routing/target';
import { type Address, parseAuthority } from '../settings/host';
import { type Login, parseBasic, percentDecode } from '../settings/login';
import { type ProxyServer, proxyServer } from '../settings/proxy-url';
import { ConnectionSetup } from '../tunnel/setup';
import type { Downstream, Upstream } from './ends';
import { type Destination, Forwarder } from './forwarder';
import { forwarderToOrigin } from './to-origin';
import { type RequestHead, headerValue, scanRequest } from './request-head';
import { openTunnel } from '../tunnel/route';
import { readAll } from '../tunnel/wire';

const loadSocksAccept = lazy(
  () => require('../tunnel/socks-accept') as typeof import('../tunnel/socks-accept'),
);

const ESTABLISHED = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');

/** The request for which a client asks its proxy for a tunnel, where the hooks have seen it. */
export interface KnownRequest {
  readonly target: Target;
  /** It is an upgrade or HTTP/2, and so needs a tunnel even in cleartext. */
  readonly needsTunnel: boolean;
  /** Call just before the client is joined to the tunnel. */
  beforeJoin(): void;
}

export interface TakeoverOptions {
  readonly router: Router;
  /** The address that the client dialled. */
  readonly address: Address;
  /** The client's own trust in an https:// proxy. */
  readonly trust: ConnectionOptions | undefined;
  readonly findRequest: (address: Address) => KnownRequest | undefined;
}

/**
 * Answers, in place of the configured proxy, a client that has read the variables for itself. Its request
 * then goes by our rules and with our logins, in one hop. Nothing is dialled until it has named its target.
 */
export class Takeover implements Upstream {
  readonly #client: Downstream;
  readonly #router: Router;
  readonly #address: Address;
  readonly #proxy: ProxyServer | undefined;
  readonly #trust: ConnectionOptions | undefined;
  readonly #findRequest: TakeoverOptions['findRequest'];
  #received = Buffer.alloc(0);
  #socks: Duplex | undefined;
  #setup: ConnectionSetup | undefined;

  constructor(client: Downstream, { router, address, trust, findRequest }: TakeoverOptions) {
    this.#client = client;
    this.#router = router;
    this.#address = address;
    this.#proxy = router.proxyAt(address);
    this.#trust = trust;
    this.#findRequest = findRequest;
  }

  write(chunks: Buffer[], done: () => void): void {
    const bytes = Buffer.concat([this.#received, ...chunks]);
    if (this.#socks || bytes[0] === 5) {
      (this.#socks ??= this.#acceptSocks()).push(bytes);
      return done();
    }
    const head = scanRequest(bytes);
    if (head === 'incomplete') {
      this.#received = bytes;
      return done();
    }
    const address = head !== 'not-http' && head.method === 'CONNECT' ? parseAuthority(head.path) : undefined;
    if (!address || head === 'not-http') {
      const forwarder = new Forwarder(this.#client, (next) => this.#destinationOf(next));
      this.#client.use(forwarder);
      return forwarder.write([bytes], done);
    }
    const lines = head.lines.replace(
      /^(host|connection|proxy-connection|content-length|transfer-encoding):[^\n]*\n/gim,
      '',
    );
    this.#connect(address, lines, loginIn(head), ESTABLISHED, bytes.subarray(head.size), done);
  }

  end(): void {
    this.#client.push(null);
  }

  resume(): void {}

  close(): void {
    this.#setup?.cancel();
  }

  #connect(
    address: Address,
    lines: string,
    login: Login | undefined,
    greeting: Buffer,
    rest: Buffer,
    done: () => void,
  ): void {
    const known = this.#findRequest(address);
    const destination = this.#destination(
      known?.target ?? this.#router.targetOfTunnel(address),
      lines,
      login,
    );
    if (known?.target.scheme === 'http' && !known.needsTunnel) {
      // Plain HTTP is forwarded, however the client asked, because proxies refuse CONNECT to port 80.
      const forwarder = forwarderToOrigin(this.#client, this.#router, destination);
      this.#client.use(forwarder);
      this.#client.push(greeting);
      return forwarder.write([rest], done);
    }
    const join = (tunnel: Socket): void => {
      known?.beforeJoin();
      this.#client.join(tunnel, rest, done, greeting);
    };
    openTunnel((this.#setup = new ConnectionSetup(destination.params)), destination.routing).then(
      (tunnel) => process.nextTick(join, tunnel),
      (error: unknown) => this.#client.fail(error),
    );
  }

  #destinationOf(head: RequestHead | undefined): Destination {
    const target = head && targetOfAbsoluteForm(head.path);
    if (!target) {
      // Something that we do not speak, such as SOCKS4: it goes to the proxy as it is.
      const params = {
        settings: this.#router.settings,
        target: { ...this.#address, scheme: 'tcp' as const },
      };
      return { params, routing: OWN_PROXY };
    }
    const scheme = target.scheme === 'http' ? schemeOf(false, head.upgrade) : target.scheme;
    const authorization = headerValue(head.lines, 'proxy-authorization');
    const lines = authorization === undefined ? '' : `Proxy-Authorization: ${authorization}\r\n`;
    return this.#destination({ ...target, scheme }, lines, loginIn(head));
  }

  #destination(target: Target, lines: string, login: Login | undefined): Destination {
    const router = this.#router;
    const aimed = this.#proxy;
    let routing: Routing = router.routingFor(target);
    // The client asked for the proxy, so only a rule sends it direct; the lack of a variable does not.
    if (aimed && isDecided(routing) && routing.unconfigured) {
      routing = router.bypass(target) ?? {
        routes: [[aimed]],
        reason: 'the client chose the proxy',
        key: aimed.label,
      };
    }
    const isAimed = (hop: ProxyServer | undefined): boolean =>
      hop !== undefined && sameAddress(hop, this.#address);
    if (login && isDecided(routing) && !isSameUser(login, aimed?.login)) {
      const withLogin = (hop: ProxyServer): ProxyServer =>
        isAimed(hop) ? proxyServer(hop.scheme, hop, login) : hop;
      routing = {
        ...routing,
        routes: routing.routes.map((route) => route.map(withLogin)),
        key: `${routing.key} ${login.username}`,
      };
    }
    announce(target, routing);
    // What the client wrote for its proxy goes to no other.
    const staysThere =
      isDecided(routing) && routing.routes.every((route) => route.length === 0 || isAimed(route.at(-1)));
    const headerLines = !staysThere
      ? ''
      : login
        ? lines.replace(/^proxy-authorization:[^\n]*\n/gim, '')
        : lines;
    return { params: { settings: router.settings, target, headerLines, proxyTls: this.#trust }, routing };
  }

  #acceptSocks(): Duplex {
    const { acceptSocks, SOCKS_GRANTED } = loadSocksAccept();
    const stream = new Duplex({
      read(): void {},
      write: (bytes: Buffer, _, done): void => {
        this.#client.push(bytes);
        done();
      },
      destroy: (error, done): void => {
        this.#client.push(null);
        done(error);
      },
    });
    // A client with a login lists method 2. It gets the chance to name its user.
    stream.once('readable', () => {
      const hello = readAll(stream) as Buffer;
      stream.unshift(hello);
      const anyLogin = hello.subarray(2).includes(2)
        ? (): Promise<boolean> => Promise.resolve(true)
        : undefined;
      acceptSocks(stream, anyLogin, (ask) =>
        this.#connect(ask, '', ask.login, SOCKS_GRANTED, Buffer.alloc(0), () => {}),
      );
    });
    return stream;
  }
}

function loginIn(head: RequestHead): Login | undefined {
  return parseBasic(headerValue(head.lines, 'proxy-authorization'));
}

/** Some clients forget to decode the login in a URL. For the same user, ours is the one that is right. */
function isSameUser(theirs: Login, ours: Login | undefined): boolean {
  return ours !== undefined && [theirs.username, percentDecode(theirs.username)].includes(ours.username);
}
