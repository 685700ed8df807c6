import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { ConnectionOptions } from 'node:tls';
import { type Plan, announce, isDecided } from '../routing/decision';
import { type Target, isSecure, sameAddress, schemeOf, targetOfAbsoluteForm } from '../routing/target';
import { type Address, parseAuthority } from '../settings/host';
import { type Login, parseBasic, percentDecode } from '../settings/login';
import { type ProxyServer, proxyServer } from '../settings/proxy-url';
import { Attempt } from '../tunnel/attempt';
import type { Upstream } from '../tunnel/ends';
import { type Aim, Forwarder } from '../tunnel/forward/forwarder';
import { type RequestHead, headerValue, scanRequest } from '../tunnel/forward/request-head';
import { openTunnel } from '../tunnel/route';
import { readAll } from '../tunnel/wire';
import type { Context as HookContext } from './context';
import { OWN_PROXY } from './intent';
import { isMockPassthrough } from './mocks';
import { announceConnected } from './socket/hold';
import { forward, nameTrustRemedyOn } from './socket/route';
import type { StandIn } from './socket/stand-in';
import { announceSecure, isTls, standInFor } from './socket/tls-stand-in';

type Context = Pick<HookContext, 'router' | 'expectations'>;

const ESTABLISHED = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');

/**
 * Answers, in place of the configured proxy, a client that has read the variables for itself. Its request
 * then goes by our rules and with our logins, in one hop. Nothing is dialled until it has named its target.
 */
export function takeOver(
  socket: Socket,
  options: ConnectionOptions,
  address: Address,
  context: Context,
): void {
  const standIn = standInFor(socket);
  standIn.use(new Takeover(socket, standIn, options, address, context));
  setImmediate(() => {
    if (isMockPassthrough(socket)) return;
    announceConnected(socket);
    if (isTls(socket)) announceSecure(socket, { authorized: true, alpnProtocol: false });
  });
}

class Takeover implements Upstream {
  readonly socket = undefined;
  readonly #client: Socket;
  readonly #standIn: StandIn;
  readonly #address: Address;
  readonly #context: Context;
  readonly #proxy: ProxyServer | undefined;
  readonly #trust: ConnectionOptions | undefined;
  #received = Buffer.alloc(0);
  #socks: Duplex | undefined;
  #attempt: Attempt | undefined;

  constructor(
    client: Socket,
    standIn: StandIn,
    options: ConnectionOptions,
    address: Address,
    context: Context,
  ) {
    this.#client = client;
    this.#standIn = standIn;
    this.#address = address;
    this.#context = context;
    this.#proxy = context.router.proxyAt(address);
    // Only the client's trust: its certificate and server name may be meant for the target.
    const { ca, rejectUnauthorized } = options;
    this.#trust = ca || rejectUnauthorized === false ? { ca, rejectUnauthorized } : undefined;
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
      const forwarder = new Forwarder(this.#standIn, (next) => this.#aimAt(next));
      this.#standIn.use(forwarder);
      return forwarder.write([bytes], done);
    }
    const lines = head.lines.replace(
      /^(host|connection|proxy-connection|content-length|transfer-encoding):[^\n]*\n/gim,
      '',
    );
    this.#connect(address, lines, loginIn(head), ESTABLISHED, bytes.subarray(head.size), done);
  }

  end(): void {
    this.#standIn.push(null);
  }

  resume(): void {}

  close(): void {
    this.#attempt?.cancel();
  }

  #connect(
    address: Address,
    lines: string,
    login: Login | undefined,
    greeting: Buffer,
    rest: Buffer,
    done: () => void,
  ): void {
    const expected = this.#context.expectations.find(address);
    const known = expected?.intent.toProxy ? undefined : expected?.intent;
    if (expected?.expectation.request) nameTrustRemedyOn(expected.expectation.request);
    const aim = this.#aim(known?.target ?? this.#context.router.targetOfTunnel(address), lines, login);
    if (known?.target.scheme === 'http' && !known.opaque) {
      // Plain HTTP is forwarded, however the client asked, because proxies refuse CONNECT to port 80.
      forward(this.#client, this.#standIn, this.#context.router, aim);
      this.#standIn.push(greeting);
      return this.#client._write(rest, 'buffer' as BufferEncoding, done);
    }
    const join = (tunnel: Socket): void => {
      if (expected?.expectation.request && known && isSecure(known.target.scheme))
        delayHandshake(this.#client);
      this.#standIn.join(tunnel, rest, done, greeting);
    };
    openTunnel((this.#attempt = new Attempt(aim.job)), aim.plan).then(
      (tunnel) => process.nextTick(join, tunnel),
      (error: unknown) => this.#standIn.fail(error),
    );
  }

  #aimAt(head: RequestHead | undefined): Aim {
    const target = head && targetOfAbsoluteForm(head.path);
    if (!target) {
      // Something that we do not speak, such as SOCKS4: it goes to the proxy as it is.
      const job = {
        settings: this.#context.router.settings,
        target: { ...this.#address, scheme: 'tcp' as const },
      };
      return { job, plan: OWN_PROXY };
    }
    const scheme = target.scheme === 'http' ? schemeOf(false, head.upgrade) : target.scheme;
    const authorization = headerValue(head.lines, 'proxy-authorization');
    const lines = authorization === undefined ? '' : `Proxy-Authorization: ${authorization}\r\n`;
    return this.#aim({ ...target, scheme }, lines, loginIn(head));
  }

  #aim(target: Target, lines: string, login: Login | undefined): Aim {
    const { router } = this.#context;
    const aimed = this.#proxy;
    let plan: Plan = router.plan(target);
    // The client asked for the proxy, so only a rule sends it direct; the lack of a variable does not.
    if (aimed && isDecided(plan) && plan.unconfigured) {
      plan = router.bypass(target) ?? {
        routes: [[aimed]],
        reason: 'the client chose the proxy',
        key: aimed.label,
      };
    }
    const isAimed = (hop: ProxyServer | undefined): boolean =>
      hop !== undefined && sameAddress(hop, this.#address);
    if (login && isDecided(plan) && !isSameUser(login, aimed?.login)) {
      const withLogin = (hop: ProxyServer): ProxyServer =>
        isAimed(hop) ? proxyServer(hop.scheme, hop, login) : hop;
      plan = {
        ...plan,
        routes: plan.routes.map((route) => route.map(withLogin)),
        key: `${plan.key} ${login.username}`,
      };
    }
    announce(target, plan);
    // What the client wrote for its proxy goes to no other.
    const staysThere =
      isDecided(plan) && plan.routes.every((route) => route.length === 0 || isAimed(route.at(-1)));
    const headerLines = !staysThere
      ? ''
      : login
        ? lines.replace(/^proxy-authorization:[^\n]*\n/gim, '')
        : lines;
    return { job: { settings: router.settings, target, headerLines, proxyTls: this.#trust }, plan };
  }

  #acceptSocks(): Duplex {
    const { acceptSocks, SOCKS_GRANTED } =
      require('../tunnel/socks-accept') as typeof import('../tunnel/socks-accept');
    const stream = new Duplex({
      read(): void {},
      write: (bytes: Buffer, _, done): void => {
        this.#standIn.push(bytes);
        done();
      },
      destroy: (error, done): void => {
        this.#standIn.push(null);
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

/**
 * Node destroys a socket that reaches its request with unread bytes, as one in mid-handshake may, unless
 * it is `connecting`. This makes the client's TLS wait the two turns that a proxy agent takes to hand it on.
 */
function delayHandshake(socket: Socket): void {
  Object.assign(socket, { connecting: true });
  setImmediate(() => setImmediate(announceConnected, socket));
}

function loginIn(head: RequestHead): Login | undefined {
  return parseBasic(headerValue(head.lines, 'proxy-authorization'));
}

/** Some clients forget to decode the login in a URL. For the same user, ours is the one that is right. */
function isSameUser(theirs: Login, ours: Login | undefined): boolean {
  return ours !== undefined && [theirs.username, percentDecode(theirs.username)].includes(ours.username);
}
