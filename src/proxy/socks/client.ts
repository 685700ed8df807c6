// The client's side of SOCKS: the request, the login before it, and the command that the `socks` package writes.
import { EventEmitter } from 'node:events';
import { type Socket, isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import { type ProxyError, codeOf, messageOf } from '../../common/errors';
import { sharedLookup } from '../../common/lookup';
import { type Address, type ProxyServer, canonicalHost } from '../../settings/host';
import type { Login } from '../../settings/login';
import type { SocksCustomAuth } from '../../settings/options';
import type { Secret } from '../../settings/secrets';
import { type LoginRequest, RESTING } from '../auth/lockout';
import { NOT_TO_STRANGER, askForSecret, describeSource, isRefused, noteVerdict } from '../auth/secret';
import { hasKerberos, startContext } from '../auth/system-login';
import { guardFor, memoryOf } from '../tunnel/memory';
import { receive } from '../tunnel/reply';
import { CHECK_TICKET, type Hop, type ReachableHop, type RouteAttempt } from '../tunnel/route-attempt';
import { FRAME_START_BYTES, addressEnd, loadSocksPackage, shortened } from './frame';

type CommandName = 'connect' | 'bind' | 'associate';

export interface SocksGrant {
  /** The connection that the proxy granted the request on: the one given, unless it had to be replaced. */
  readonly socket: Socket;
  /** The address in the proxy's reply. */
  readonly address: Address;
  /** For `bind`: waits for the second reply, which names the peer that connected. */
  next(): Promise<SocksGrant>;
}

const WAITING_FOR = 'did not finish the SOCKS handshake';

/** Connects to a SOCKS proxy, logs in and sends a command. */
export async function socksRequest(
  hop: ReachableHop,
  name: CommandName,
  destination: Address,
): Promise<SocksGrant> {
  // Before a password goes out, so that a missing package costs no login.
  loadSocksPackage();
  const wire = new SocksWire(hop, await hop.reach());
  const credentials = await credentialsFor(wire);
  const host = await nameToSend(wire, destination.host);
  hop.attempt.waitingFor = WAITING_FOR;
  if (wire.version === 5) await logIn(wire, credentials);

  const addressIn = sendCommand(wire, name, { host, port: destination.port }, credentials.login);
  if (wire.version === 4) await wire.expectVersion();
  const grant = async (isLastReply: boolean): Promise<SocksGrant> => {
    const address = addressIn(await readReply(wire));
    if (isLastReply) wire.putBack();
    return { socket: wire.socket, address, next: () => grant(true) };
  };
  return grant(name !== 'bind');
}

/** `socks4` and `socks5` resolve names here. `socks4a` and `socks5h` leave that to the proxy. */
async function nameToSend({ attempt, proxy: { scheme } }: SocksWire, written: string): Promise<string> {
  const host = canonicalHost(written) ?? '';
  if (host.length > MAX_FIELD_BYTES)
    throw attempt.failure('ERR_PROXY_CONFIG', 'cannot take a name that long', 'Correct the host');
  if (scheme === 'socks4a' || scheme === 'socks5h') return host;
  if (scheme === 'socks4' && isIP(host) === 6) {
    const remedy = 'Use socks5h:// or socks4a://';
    throw attempt.failure('ERR_PROXY_CONFIG', 'speaks SOCKS4, which has no IPv6', remedy);
  }
  if (isIP(host)) return host;

  const { lookup = sharedLookup, family } = attempt.params.socketOptions ?? {};
  const answer = new Promise<string[]>((resolve, reject) => {
    lookup(host, { family: scheme === 'socks4' ? 4 : family, all: true }, (error, found) => {
      if (error) reject(error);
      else resolve(typeof found === 'string' ? [found] : found.map(({ address }) => address));
    });
  });
  const addresses = await attempt.locally(answer).catch((cause: unknown) => {
    attempt.progress = 'answered';
    const what = `needs ${host} resolved here, which failed`;
    const remedy = `Use ${scheme === 'socks4' ? 'socks4a' : 'socks5h'}:// to let the proxy resolve it`;
    throw attempt.failure(codeOf(cause) ?? 'ENOTFOUND', what, remedy, { cause });
  });
  // We cannot tell whether the proxy has IPv6.
  return addresses.find((address) => isIP(address) === 4) ?? addresses[0] ?? host;
}

const NO_BYTES: Buffer = Buffer.alloc(0);

/** The connection to a SOCKS proxy during the handshake. It reads no byte too many, however they are cut up. */
class SocksWire implements Hop {
  readonly attempt: RouteAttempt;
  readonly proxy: ProxyServer;
  readonly version: 4 | 5;
  socket: Socket;
  readonly #reach: () => Promise<Socket>;
  #unread = NO_BYTES;

  constructor({ attempt, proxy, reach }: ReachableHop, socket: Socket) {
    this.attempt = attempt;
    this.proxy = proxy;
    this.version = proxy.scheme.startsWith('socks4') ? 4 : 5;
    this.socket = socket;
    this.#reach = reach;
  }

  /** Replaces the connection with a new one. */
  async renew(): Promise<void> {
    this.socket.destroy();
    this.socket = await this.#reach();
    this.#unread = NO_BYTES;
    this.attempt.waitingFor = WAITING_FOR;
  }

  /** Checks by its first byte that the proxy speaks our version. A SOCKS4 reply starts with 0, or at some with 4. */
  async expectVersion(): Promise<void> {
    const bytes = await this.peek(1);
    if (bytes[0] !== this.version && (this.version === 5 || bytes[0] !== 0))
      throw this.attempt.notAProxy(bytes, `SOCKS${this.version}`);
  }

  /** Waits for `size` bytes, and gives all that have come. They stay unread. */
  async peek(size: number): Promise<Buffer> {
    while (this.#unread.length < size) {
      const bytes = await receive(this.attempt, this.socket);
      this.#unread = this.#unread.length === 0 ? bytes : Buffer.concat([this.#unread, bytes]);
    }
    return this.#unread;
  }

  async read(size: number): Promise<Buffer> {
    const bytes = this.#unread.length < size ? await this.peek(size) : this.#unread;
    this.#unread = bytes.subarray(size);
    return bytes.subarray(0, size);
  }

  /** Leaves what came after the handshake in the socket, for whoever reads it next. */
  putBack(): void {
    if (this.#unread.length > 0) this.socket.unshift(this.#unread);
  }
}

function brokenSocks({ attempt }: SocksWire, how: string): ProxyError {
  return attempt.protocolFailure(`broke the SOCKS protocol (${how})`);
}

// The `socks` package writes each SOCKS command and reads its replies. It runs on a stand-in for the socket,
// because with the real one it would dial, log in, time out and set the socket flowing in ways of its own.

const NO_LOGIN_NEEDED = Buffer.of(5, 0);
const UNSPECIFIED: Address = { host: '0.0.0.0', port: 0 };

/** Sends a command on a connection that has logged in. Returns a function that finds the address in each reply. */
function sendCommand(
  { socket, version }: SocksWire,
  command: CommandName,
  destination: Address,
  login: Login | undefined,
): (reply: Buffer) => Address {
  // The package gets no password, since its errors carry its options. It puts `ipaddress` in place of an
  // unspecified address in a reply.
  const userId = version === 4 ? login?.username : undefined;
  const proxy = { type: version, ipaddress: UNSPECIFIED.host, port: 0, userId };
  const client = new (loadSocksPackage().SocksClient)({ command, destination, proxy });
  let written = NO_BYTES;
  // This is as much of a socket as the package uses.
  const standIn = Object.assign(new EventEmitter(), {
    write: (bytes: Buffer) => (written = bytes),
    pause() {},
  });
  withoutTimer(() => client.connect(standIn as unknown as Duplex));
  if (version === 5) standIn.emit('data', NO_LOGIN_NEEDED);
  socket.write(written);

  let named: Address | undefined;
  const onReply = ({ remoteHost }: { remoteHost?: Address }): void => void (named = remoteHost);
  // Its own listener hands back early bytes on the global `setImmediate`. It never gets any.
  client.removeAllListeners('established').on('established', onReply).on('bound', onReply);
  return (reply) => {
    standIn.emit('data', reply);
    // The address in SOCKS4's reply to CONNECT has no meaning.
    return shortened(named ?? UNSPECIFIED);
  };
}

/** Keeps the package from starting its timer, which it never clears. No other code runs during `start`. */
function withoutTimer(start: () => void): void {
  const { setTimeout: original } = globalThis;
  Reflect.set(globalThis, 'setTimeout', () => ({}));
  try {
    start();
  } finally {
    Reflect.set(globalThis, 'setTimeout', original);
  }
}

/** The reply code that grants a request, by version. */
const GRANTED = { 4: 90, 5: 0 };
const SOCKS4_REPLY_BYTES = 8;

/** Reads the next reply to the command, and no byte after it. Throws if it is a refusal. */
async function readReply(wire: SocksWire): Promise<Buffer> {
  // Some proxies end a refusal after these two bytes, where the package would wait for the rest.
  const head = await wire.peek(2);
  if (head[1] !== GRANTED[wire.version]) throw refusal(wire, head.readUInt8(1));
  if (wire.version === 4) return wire.read(SOCKS4_REPLY_BYTES);
  if (head[0] !== 5) throw brokenSocks(wire, 'its reply is not of version 5');
  const size = addressEnd(await wire.peek(FRAME_START_BYTES));
  if (size === undefined) throw brokenSocks(wire, 'its reply has an unknown address type');
  return wire.read(size);
}

const CHECK_TARGET = "Check the target's name and port; if it is internal, add it to NO_PROXY";
const ASK = "Ask the proxy's administrator to allow it, or add the host to NO_PROXY";

/** By version and reply code: those of RFC 1928, and of SOCKS4. */
const REFUSALS: Readonly<Record<string, [what: string, remedy: string]>> = {
  '5 1': ['reported a general failure', CHECK_TARGET],
  '5 2': ['does not allow this connection by its rules', ASK],
  '5 3': ["finds the target's network unreachable", CHECK_TARGET],
  '5 4': ['finds the host unreachable or unknown', CHECK_TARGET],
  '5 5': ['had its connection refused by the target', CHECK_TARGET],
  '5 6': ['gave up on the target: TTL expired', CHECK_TARGET],
  '5 7': ['does not support this command', 'Use a proxy that does'],
  '5 8': ['does not support this address type', 'Use socks5:// to send an address'],
  '4 91': ['rejected or failed the request', CHECK_TARGET],
  '4 92': ['cannot reach identd on this machine', 'Run identd, or use SOCKS5'],
  '4 93': ['got another user name from identd', 'Put your system user name in the proxy URL'],
};

/** The error for a reply that grants nothing. Its hidden `socksReply` is the reply's code. */
function refusal({ attempt, version }: SocksWire, reply: number): ProxyError {
  const key = `${version} ${reply}`;
  const [what, remedy] = REFUSALS[key] ?? ['refused with a SOCKS reply code that is not defined', ASK];
  const code = key === '4 92' || key === '4 93' ? 'ERR_PROXY_AUTH' : 'ERR_PROXY_REFUSED';
  const error = attempt.failure(code, `${what} (SOCKS${version} reply ${reply})`, remedy);
  return Object.defineProperty(error, 'socksReply', { value: reply });
}

// The login. SOCKS4 has none but a user name in its command.

const METHOD = { none: 0, gssapi: 1, password: 2, firstPrivate: 0x80, lastPrivate: 0xfe, refused: 0xff };
const MAX_FIELD_BYTES = 255;
/** A SOCKS5 proxy judges the password before it hears of the target. */
const ANY_TARGET: LoginRequest = { site: '', url: '', isForwarded: false, challenged: true, isRetry: false };

interface Credentials {
  readonly login: Login | undefined;
  readonly custom: SocksCustomAuth | undefined;
  /** What the `auth` setting gave, if the login is from there. */
  readonly secret: Secret | undefined;
}

async function credentialsFor(wire: SocksWire): Promise<Credentials> {
  const { attempt, proxy, version } = wire;
  // SOCKS5 sends a password only if the proxy picks that method, which makes it an answer to a challenge.
  const mayAsk = version === 5 && !proxy.isDiscovered;
  const secret = mayAsk ? await askForSecret(wire, ['SOCKS5']) : undefined;
  const login = proxy.login ?? secret?.login;
  if (login && [login.username, login.password()].some((text) => Buffer.byteLength(text) > MAX_FIELD_BYTES)) {
    const what = 'cannot take a user name or password of over 255 bytes';
    throw attempt.failure('ERR_PROXY_CONFIG', what, 'Use a shorter one');
  }
  const custom = secret?.socks?.custom_auth_method === undefined ? undefined : secret.socks;
  if (custom && !isComplete(custom)) {
    const remedy =
      'Give a custom_auth_method from 0x80 to 0xfe, a custom_auth_response_size and both handlers';
    throw attempt.failure('ERR_PROXY_CONFIG', 'cannot be offered the method in option "auth"', remedy);
  }
  return { login, custom, secret: proxy.login ? undefined : secret };
}

function isComplete(custom: SocksCustomAuth): boolean {
  const { custom_auth_method: method, custom_auth_response_size: size } = custom;
  return (
    method >= METHOD.firstPrivate &&
    method <= METHOD.lastPrivate &&
    size >= 0 &&
    typeof custom.custom_auth_request_handler === 'function' &&
    typeof custom.custom_auth_response_handler === 'function'
  );
}

/** Logs in to a SOCKS5 proxy. A function or file gets one chance to mend a refused login. */
async function logIn(wire: SocksWire, credentials: Credentials): Promise<void> {
  try {
    // The proxy may have closed the connection while a function took its time.
    if (wire.socket.destroyed) await wire.renew();
    await negotiate(wire, credentials);
  } catch (error) {
    if (!isRefused(credentials.secret)) throw error;
    const renewed = await credentialsFor(wire);
    if (renewed.login?.basic() === credentials.login?.basic()) throw error;
    await wire.renew();
    await negotiate(wire, renewed);
  }
}

/** Agrees on a method and goes through it. Each form of GSSAPI that is tried takes a new connection. */
async function negotiate(wire: SocksWire, credentials: Credentials): Promise<void> {
  const { login, custom } = credentials;
  const memory = memoryOf(wire.attempt.params.settings, wire.proxy);
  const methods = [METHOD.none];
  if (login?.username || login?.password()) methods.push(METHOD.password);
  if (custom) methods.push(custom.custom_auth_method);

  // A proxy that is offered GSSAPI tends to choose it, also where the password would do and there is no ticket.
  for (let gssapi = memory.gssapi; ; await wire.renew()) {
    const offered = gssapi ? [...methods, METHOD.gssapi] : methods;
    wire.socket.write(Buffer.from([5, offered.length, ...offered]));
    await wire.expectVersion();
    const method = (await wire.read(2)).readUInt8(1);
    if (method === METHOD.none) return;
    if (method === METHOD.password) return logInByPassword(wire, credentials);
    if (method === custom?.custom_auth_method) return logInByCustomMethod(wire, custom);
    if (method !== METHOD.gssapi) {
      if (method !== METHOD.refused || gssapi || !hasKerberos()) throw noMethod(wire);
      gssapi = 'wrapped';
    } else if (await logInByGssapi(wire, gssapi === 'bare')) {
      memory.gssapi = gssapi ?? 'wrapped';
      return;
    } else if (gssapi !== 'bare') {
      gssapi = 'bare';
    } else {
      memory.gssapi = undefined;
      throw wire.attempt.failure('ERR_PROXY_AUTH', NO_LEVEL, ASK_FOR_OTHER_WAY);
    }
  }
}

async function logInByPassword(wire: SocksWire, { login, secret }: Credentials): Promise<void> {
  const { attempt, proxy } = wire;
  if (!login) {
    // Some proxies choose this method whatever is offered, and then take an empty login.
    if (await sendPassword(wire, '', '')) return;
    throw noMethod(wire);
  }
  const guard = guardFor(attempt.params.settings, proxy, login.basic());
  const permit = await guard?.acquire(ANY_TARGET);
  if (guard && !permit) throw rejected(wire, `; ${RESTING}`);
  try {
    attempt.assertOpen();
    const isTaken = await sendPassword(wire, login.username, login.password());
    noteVerdict(secret, !isTaken);
    if (isTaken) return permit && guard?.passed(permit, 'SOCKS5');
    if (permit) guard?.refused(permit);
    throw rejected(wire);
  } catch (error) {
    attempt.assertOpen();
    if (permit && codeOf(error) === 'ECONNRESET') guard?.hungUp(permit);
    throw error;
  } finally {
    if (permit) guard?.release(permit);
  }
}

/** RFC 1929. Resolves to whether the proxy took it. */
async function sendPassword(wire: SocksWire, username: string, password: string): Promise<boolean> {
  const counted = (text: string): Buffer[] => [Buffer.of(Buffer.byteLength(text)), Buffer.from(text)];
  wire.socket.write(Buffer.concat([Buffer.of(1), ...counted(username), ...counted(password)]));
  return (await wire.read(2))[1] === 0;
}

async function logInByCustomMethod(wire: SocksWire, custom: SocksCustomAuth): Promise<void> {
  const call = async <Result>(handler: () => Promise<Result>): Promise<Result> => {
    try {
      return await handler();
    } catch (cause) {
      const what = 'wants a login, and a handler in option "auth" failed';
      throw wire.attempt.failure('ERR_PROXY_AUTH', what, 'Mend the error given as the cause', { cause });
    }
  };
  wire.socket.write(await call(async () => Buffer.from(await custom.custom_auth_request_handler())));
  const reply = await wire.read(custom.custom_auth_response_size);
  if (await call(() => custom.custom_auth_response_handler(reply))) return;
  throw wire.attempt.failure('ERR_PROXY_AUTH', 'rejected the login', 'Check the method in option "auth"');
}

function rejected({ attempt, proxy }: SocksWire, note = ''): ProxyError {
  const { name, setting = 'auth' } = (proxy.login ? undefined : describeSource({ attempt, proxy })) ?? {};
  const remedy = `Check the user and password${name ? ` from ${name}` : ''}`;
  return attempt.failure('ERR_PROXY_AUTH', `rejected the login${note}`, remedy, { setting });
}

function noMethod({ attempt, proxy }: SocksWire): ProxyError {
  const source = describeSource({ attempt, proxy })?.name;
  const { settings } = attempt.params;
  let remedy = source ? `Have ${source} give user:password` : settings.missingLoginRemedy(proxy);
  if (proxy.isDiscovered && settings.auth(proxy)) remedy = NOT_TO_STRANGER;
  const kerberos = hasKerberos() ? '' : '; if it wants GSSAPI, run "npm install kerberos"';
  const what = 'accepts none of the authentication methods that we can offer';
  return attempt.failure('ERR_PROXY_AUTH', what, remedy + kerberos);
}

// GSSAPI for SOCKS5 (RFC 1961), as far as curl goes: the login, and no protection of the messages after it.

const SERVICE = 'rcmd';
const GSSAPI_VERSION = 1;
const TYPE = { authentication: 1, protection: 2, abort: 0xff };
const NO_PROTECTION = 0;
const MAX_TOKEN_BYTES = 0xffff;
const MAX_ROUNDS = 10;
const ASK_FOR_OTHER_WAY =
  "Ask its administrator to allow GSSAPI with no protection in NEC's form, or a password";
const NO_LEVEL =
  'took the Kerberos ticket, but no GSSAPI protection level that the kerberos package can ask for';

/** False if the proxy took the ticket, and then ended the connection at our protection level. */
async function logInByGssapi(wire: SocksWire, isBare: boolean): Promise<boolean> {
  const context = await callSystem(wire, () => startContext(SERVICE, wire.proxy.host, 'GSS_MECH_OID_KRB5'));
  const { client } = context;
  let token: string | null = context.token;
  for (let round = 0; token; round++) {
    if (round === MAX_ROUNDS) throw brokenSocks(wire, 'its GSSAPI handshake does not end');
    sendToken(wire, TYPE.authentication, token);
    if (client.contextComplete) break;
    const answer = await receiveToken(wire, TYPE.authentication);
    token = await callSystem(wire, () => client.step(answer));
  }

  const ours = Buffer.of(NO_PROTECTION).toString('base64');
  // Outside Windows the package can wrap only SASL's four bytes, the first of them 1. The proxy names the level anyway.
  sendToken(wire, TYPE.protection, isBare ? ours : await callSystem(wire, () => client.wrap(ours, {})));
  const answer = await receiveToken(wire, TYPE.protection).catch((error: unknown) => {
    if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'ERR_PROXY_AUTH') throw error;
  });
  if (answer === undefined) return false;
  const theirs = isBare ? answer : await callSystem(wire, () => client.unwrap(answer));
  const level = Buffer.from(theirs ?? '', 'base64');
  if (level.length !== 1) throw brokenSocks(wire, 'its GSSAPI protection level is not one byte');
  if (level[0] === NO_PROTECTION) return true;
  const what = `insists on GSSAPI per-message protection (level ${level[0]}), which is not supported`;
  throw wire.attempt.failure('ERR_PROXY_AUTH', what, ASK_FOR_OTHER_WAY);
}

function sendToken(wire: SocksWire, type: number, token: string): void {
  const bytes = Buffer.from(token, 'base64');
  if (bytes.length > MAX_TOKEN_BYTES) throw gssapiFailure(wire, 'cannot take a GSSAPI token of over 64 KiB');
  wire.socket.write(Buffer.from([GSSAPI_VERSION, type, bytes.length >> 8, bytes.length & 0xff, ...bytes]));
}

async function receiveToken(wire: SocksWire, expected: number): Promise<string> {
  const [, type] = await wire.read(2);
  if (type === TYPE.abort) throw gssapiFailure(wire, 'rejected the login (tried with GSSAPI)');
  if (type !== expected) throw brokenSocks(wire, 'it sent a GSSAPI message of the wrong type');
  return (await wire.read((await wire.read(2)).readUInt16BE())).toString('base64');
}

/** Turns a failure of the system's GSSAPI into ours. */
async function callSystem<Result>(wire: SocksWire, call: () => Promise<Result>): Promise<Result> {
  try {
    return await call();
  } catch (cause) {
    throw gssapiFailure(wire, `requires a login by GSSAPI, which failed: ${messageOf(cause)}`, cause);
  }
}

function gssapiFailure({ attempt }: SocksWire, what: string, cause?: unknown): ProxyError {
  return attempt.failure('ERR_PROXY_AUTH', what, CHECK_TICKET, { cause });
}
