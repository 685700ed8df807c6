import type { Socket } from 'node:net';
import { type ProxyError, codeOf, messageOf } from '../../common/errors';
import type { Login } from '../../settings/login';
import type { SocksCustomAuth } from '../../settings/options';
import type { ProxyServer } from '../../settings/proxy-server';
import type { Secret } from '../../settings/secrets';
import { type LoginRequest, RESTING } from '../auth/lockout';
import { NOT_TO_STRANGER, askForSecret, describeSource, isRefused, noteVerdict } from '../auth/secret';
import { type KerberosClient, hasKerberos, startContext } from '../auth/system-login';
import { CHECK_TICKET, failure } from '../tunnel/failures';
import { type ProxyMemory, guardFor, memoryOf } from '../tunnel/memory';
import type { RouteAttempt } from '../tunnel/route-attempt';
import { SocksWire, brokenSocks } from './wire';

const METHOD = { none: 0, gssapi: 1, password: 2, firstPrivate: 0x80, lastPrivate: 0xfe, refused: 0xff };
const MAX_FIELD_BYTES = 255;
/** A SOCKS5 proxy judges the password before it hears of the target. */
const ANY_TARGET: LoginRequest = { site: '', url: '', isForwarded: false, challenged: true, isRetry: false };

interface SocksCredentials {
  readonly login: Login | undefined;
  readonly custom: SocksCustomAuth | undefined;
  /** What the `auth` setting gave, if the login is from there. */
  readonly secret: Secret | undefined;
}

export async function socksCredentials(attempt: RouteAttempt, proxy: ProxyServer): Promise<SocksCredentials> {
  // SOCKS5 sends a password only if the proxy picks that method, which makes it an answer to a challenge.
  const secret =
    proxy.scheme.startsWith('socks5') && !proxy.isDiscovered
      ? await askForSecret(attempt, proxy, ['SOCKS5'])
      : undefined;
  const login = proxy.login ?? secret?.login;
  if (
    login &&
    Math.max(Buffer.byteLength(login.username), Buffer.byteLength(login.password())) > MAX_FIELD_BYTES
  ) {
    const what = 'cannot take a user name or password of over 255 bytes';
    throw failure(attempt, 'ERR_PROXY_CONFIG', what, 'Use a shorter one');
  }
  const custom = secret?.socks?.custom_auth_method === undefined ? undefined : secret.socks;
  if (custom && !isComplete(custom)) {
    const remedy =
      'Give a custom_auth_method from 0x80 to 0xfe, a custom_auth_response_size and both handlers';
    throw failure(attempt, 'ERR_PROXY_CONFIG', 'cannot be offered the method in option "auth"', remedy);
  }
  return { login, custom, secret: proxy.login ? undefined : secret };
}

/** Resolves to a connection that is logged in to a SOCKS5 proxy. A function or file gets one chance to mend a refused login. */
export async function logInToSocks5(
  wire: SocksWire,
  proxy: ProxyServer,
  credentials: SocksCredentials,
  reconnect: (() => Promise<Socket>) | undefined,
): Promise<SocksWire> {
  try {
    // The proxy may have closed the connection while a function took its time.
    const open = wire.socket.destroyed && reconnect ? await replace(wire, reconnect) : wire;
    return await negotiate(open, proxy, credentials, reconnect);
  } catch (error) {
    if (!reconnect || !isRefused(credentials.secret)) throw error;
    const renewed = await socksCredentials(wire.attempt, proxy);
    if (renewed.login?.basic() === credentials.login?.basic()) throw error;
    return negotiate(await replace(wire, reconnect), proxy, renewed, reconnect);
  }
}

/** Agrees on a method and goes through it. */
async function negotiate(
  first: SocksWire,
  proxy: ProxyServer,
  credentials: SocksCredentials,
  reconnect: (() => Promise<Socket>) | undefined,
): Promise<SocksWire> {
  const { login, custom } = credentials;
  const memory = memoryOf(first.attempt.params.settings, proxy);
  const methods = [METHOD.none];
  if (login?.username || login?.password()) methods.push(METHOD.password);
  if (custom) methods.push(custom.custom_auth_method);

  // A proxy that is offered GSSAPI tends to choose it, also where the password would do and there is no ticket.
  let gssapi = memory.gssapi;
  for (let wire = first; ; wire = await replace(wire, reconnect as () => Promise<Socket>)) {
    const method = await greet(wire, gssapi ? [...methods, METHOD.gssapi] : methods);
    if (method === METHOD.refused && !gssapi && reconnect && hasKerberos()) {
      gssapi = 'wrapped';
    } else if (method !== METHOD.gssapi) {
      await logInBy(method, wire, proxy, credentials);
      return wire;
    } else if (await logInByGssapi(wire, proxy.host, (gssapi ??= 'wrapped'))) {
      memory.gssapi = gssapi;
      return wire;
    } else if (gssapi === 'wrapped' && reconnect) {
      gssapi = 'bare';
    } else {
      memory.gssapi = undefined;
      throw levelRefused(wire);
    }
  }
}

async function logInBy(
  method: number,
  wire: SocksWire,
  proxy: ProxyServer,
  credentials: SocksCredentials,
): Promise<void> {
  const { custom } = credentials;
  if (method === METHOD.password) await logInByPassword(wire, proxy, credentials);
  else if (method === custom?.custom_auth_method) await logInByCustomMethod(wire, custom);
  else if (method !== METHOD.none) throw noMethod(wire.attempt, proxy);
}

/** Offers methods, and resolves to the proxy's choice. */
async function greet(wire: SocksWire, methods: number[]): Promise<number> {
  wire.write(Buffer.of(5, methods.length, ...methods));
  await wire.expectVersion(5);
  return (await wire.read(2)).readUInt8(1);
}

async function replace({ attempt, socket }: SocksWire, reconnect: () => Promise<Socket>): Promise<SocksWire> {
  socket.destroy();
  const wire = new SocksWire(attempt, await reconnect());
  attempt.waitingFor = 'did not finish the SOCKS handshake';
  return wire;
}

async function logInByPassword(
  wire: SocksWire,
  proxy: ProxyServer,
  { login, secret }: SocksCredentials,
): Promise<void> {
  const { attempt } = wire;
  if (!login) {
    // Some proxies choose this method whatever is offered, and then take an empty login.
    if (await sendPassword(wire, '', '')) return;
    throw noMethod(attempt, proxy);
  }
  const guard = guardFor(attempt.params.settings, proxy, login.basic());
  const permit = await guard?.acquire(ANY_TARGET);
  if (guard && !permit) throw rejected(attempt, proxy, `; ${RESTING}`);
  try {
    attempt.assertOpen();
    const isTaken = await sendPassword(wire, login.username, login.password());
    noteVerdict(secret, !isTaken);
    if (isTaken) return permit && guard?.passed(permit, true);
    if (permit) guard?.refused(permit);
    throw rejected(attempt, proxy);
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
  wire.write(Buffer.of(1), ...counted(username), ...counted(password));
  return (await wire.read(2))[1] === 0;
}

async function logInByCustomMethod(wire: SocksWire, custom: SocksCustomAuth): Promise<void> {
  const call = async <Result>(handler: () => Promise<Result>): Promise<Result> => {
    try {
      return await handler();
    } catch (cause) {
      const what = 'wants a login, and a handler in option "auth" failed';
      throw failure(wire.attempt, 'ERR_PROXY_AUTH', what, 'Mend the error given as the cause', { cause });
    }
  };
  wire.write(await call(async () => Buffer.from(await custom.custom_auth_request_handler())));
  const reply = await wire.read(custom.custom_auth_response_size);
  if (await call(() => custom.custom_auth_response_handler(reply))) return;
  throw failure(wire.attempt, 'ERR_PROXY_AUTH', 'rejected the login', 'Check the method in option "auth"');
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

function rejected(attempt: RouteAttempt, proxy: ProxyServer, note = ''): ProxyError {
  const { name, setting = 'auth' } = (proxy.login ? undefined : describeSource(attempt, proxy)) ?? {};
  const remedy = `Check the user and password${name ? ` from ${name}` : ''}`;
  return failure(attempt, 'ERR_PROXY_AUTH', `rejected the login${note}`, remedy, { setting });
}

function noMethod(attempt: RouteAttempt, proxy: ProxyServer): ProxyError {
  const source = describeSource(attempt, proxy)?.name;
  const { settings } = attempt.params;
  let remedy = source ? `Have ${source} give user:password` : settings.missingLoginRemedy(proxy);
  if (proxy.isDiscovered && settings.auth(proxy)) remedy = NOT_TO_STRANGER;
  const kerberos = hasKerberos() ? '' : '; if it wants GSSAPI, run "npm install kerberos"';
  const what = 'accepts none of the authentication methods that we can offer';
  return failure(attempt, 'ERR_PROXY_AUTH', what, remedy + kerberos);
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

/** False if the proxy took the ticket, and then ended the connection at our protection level. */
async function logInByGssapi(
  wire: SocksWire,
  proxyHost: string,
  form: ProxyMemory['gssapi'],
): Promise<boolean> {
  const client = await establishContext(wire, proxyHost);
  const ours = Buffer.of(NO_PROTECTION).toString('base64');
  // Outside Windows the package can wrap only SASL's four bytes, the first of them 1. The proxy names the level anyway.
  sendToken(
    wire,
    TYPE.protection,
    form === 'bare' ? ours : await callSystem(wire, () => client.wrap(ours, {})),
  );
  const answer = await receiveToken(wire, TYPE.protection).catch((error: unknown) => {
    if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'ERR_PROXY_AUTH') throw error;
  });
  if (answer === undefined) return false;
  const theirs = form === 'bare' ? answer : await callSystem(wire, () => client.unwrap(answer));
  const level = Buffer.from(theirs ?? '', 'base64');
  if (level.length !== 1) throw brokenSocks(wire.attempt, 'its GSSAPI protection level is not one byte');
  if (level[0] === NO_PROTECTION) return true;
  const what = `insists on GSSAPI per-message protection (level ${level[0]}), which is not supported`;
  throw failure(wire.attempt, 'ERR_PROXY_AUTH', what, ASK_FOR_OTHER_WAY);
}

function levelRefused({ attempt }: SocksWire): ProxyError {
  const what =
    'took the Kerberos ticket, but no GSSAPI protection level that the kerberos package can ask for';
  return failure(attempt, 'ERR_PROXY_AUTH', what, ASK_FOR_OTHER_WAY);
}

async function establishContext(wire: SocksWire, proxyHost: string): Promise<KerberosClient> {
  const context = await callSystem(wire, () => startContext(SERVICE, proxyHost, 'GSS_MECH_OID_KRB5'));
  const { client } = context;
  let token: string | null = context.token;
  for (let round = 0; token; round++) {
    if (round === MAX_ROUNDS) throw brokenSocks(wire.attempt, 'its GSSAPI handshake does not end');
    sendToken(wire, TYPE.authentication, token);
    if (client.contextComplete) break;
    const answer = await receiveToken(wire, TYPE.authentication);
    token = await callSystem(wire, () => client.step(answer));
  }
  return client;
}

function sendToken(wire: SocksWire, type: number, token: string): void {
  const bytes = Buffer.from(token, 'base64');
  if (bytes.length > MAX_TOKEN_BYTES) throw gssapiFailure(wire, 'cannot take a GSSAPI token of over 64 KiB');
  wire.write(Buffer.of(GSSAPI_VERSION, type, bytes.length >> 8, bytes.length & 0xff), bytes);
}

async function receiveToken(wire: SocksWire, expected: number): Promise<string> {
  const [, type] = await wire.read(2);
  if (type === TYPE.abort) throw gssapiFailure(wire, 'rejected the login (tried with GSSAPI)');
  if (type !== expected) throw brokenSocks(wire.attempt, 'it sent a GSSAPI message of the wrong type');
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
  return failure(attempt, 'ERR_PROXY_AUTH', what, CHECK_TICKET, { cause });
}
