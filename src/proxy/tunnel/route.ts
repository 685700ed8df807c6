import type { LookupFunction, Socket, TcpNetConnectOpts } from 'node:net';
import { codeOf, messageOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import { sharedLookup } from '../../common/lookup';
import { whenQuiescent } from '../../common/quiescence';
import { monotonicNow } from '../../common/timers';
import { dialUnrouted } from '../../internals/mocks';
import { type Address, type ProxyServer, authority, speaksHttp } from '../../settings/host';
import { httpConnect } from './http-connect';
import { memoryOf } from './memory';
import { type RouteAttempt, saysUnreachable } from './route-attempt';

const loadSocks = lazy(() => require('../socks/client') as typeof import('../socks/client'));
export const loadSecure = lazy(
  () => require('../../settings/trust/contexts') as typeof import('../../settings/trust/contexts'),
);

/** For each tunnel, the proxy that has said that it is open. */
export const tunnelProxies = new WeakMap<Socket, string>();

/** A quiescent socket that reaches the attempt's target. Bytes that the target has sent already wait in its buffer. */
export function tunnelAlong(attempt: RouteAttempt): Promise<Socket> {
  return attempt.route.length === 0
    ? dialDirect(attempt)
    : through(attempt, attempt.route.length - 1, attempt.params.target);
}

/** Connects to the route's proxy at `index`, by way of those before it. */
export async function reachProxy(attempt: RouteAttempt, index = attempt.route.length - 1): Promise<Socket> {
  const proxy = attempt.route[index] as ProxyServer;
  if (index === 0) attempt.proxy = proxy;
  const socket = index === 0 ? await dialProxy(attempt, proxy) : await reachOnward(attempt, index);
  // A second connection to the same proxy, as for a login, does not undo its answer on the first.
  if (attempt.proxy !== proxy || attempt.progress === 'dialling') attempt.progress = 'accepted';
  attempt.proxy = proxy;
  return proxy.scheme === 'https' ? secureProxy(attempt, socket, proxy) : socket;
}

/** If the proxy before it finds this one down, that is this one's failure, and a ground for the next route. */
async function reachOnward(attempt: RouteAttempt, index: number): Promise<Socket> {
  const [before, proxy] = attempt.route.slice(index - 1) as [ProxyServer, ProxyServer];
  try {
    return await through(attempt, index - 1, proxy);
  } catch (cause) {
    if (attempt.proxy !== before || !saysUnreachable(cause)) throw cause;
    attempt.proxy = proxy;
    attempt.progress = 'dialling';
    throw attempt.unreachable('EHOSTUNREACH', `cannot be reached by way of ${before.label}`, cause);
  }
}

/** Has the route's proxy at `index` connect us to `destination`. The socket is quiescent. */
async function through(attempt: RouteAttempt, index: number, destination: Address): Promise<Socket> {
  const proxy = attempt.route[index] as ProxyServer;
  const hop = { attempt, proxy, reach: () => reachProxy(attempt, index) };
  const socket = speaksHttp(proxy)
    ? await httpConnect(hop, destination)
    : (await loadSocks().socksRequest(hop, 'connect', destination)).socket;
  if (!speaksHttp(proxy)) attempt.params.onStep?.('authentication', 'accepted in the SOCKS handshake');
  // A target that hangs up at once has still been reached.
  socket.allowHalfOpen = true;
  await new Promise<void>((resolve) => whenQuiescent(socket, resolve));
  socket.allowHalfOpen = false;
  if (socket.destroyed) throw attempt.networkFailure(socket.errored ?? undefined);
  tunnelProxies.set(socket, proxy.label);
  attempt.params.onStep?.('tunnel', `${proxy.label} connected us to ${authority(destination)}`);
  return socket;
}

const DIRECT_OPTIONS = [
  'lookup',
  'family',
  'hints',
  'localAddress',
  'localPort',
  'autoSelectFamily',
  'autoSelectFamilyAttemptTimeout',
  'blockList',
] as const;

/** Connects to the target itself. Its errors are Node's own, since no proxy had a part in them. */
function dialDirect(attempt: RouteAttempt): Promise<Socket> {
  const given = attempt.params.socketOptions ?? {};
  const options = Object.fromEntries(DIRECT_OPTIONS.map((name) => [name, given[name]]));
  return dial(attempt, attempt.params.target, options);
}

/** Connects to a route's first proxy. */
async function dialProxy(attempt: RouteAttempt, proxy: ProxyServer): Promise<Socket> {
  const { settings, socketOptions } = attempt.params;
  const lookup: LookupFunction = (host, question, callback) => {
    attempt.isWaitingLocally = true;
    attempt.waitingFor = "has a name that this machine's DNS did not resolve";
    sharedLookup(host, question, (...answer) => {
      attempt.isWaitingLocally = false;
      attempt.waitingFor = 'did not accept a connection';
      callback(...answer);
    });
  };
  const options = { localAddress: socketOptions?.localAddress, lookup };
  try {
    const socket = await dial(attempt, proxy, options).catch((error: unknown) => {
      // Node leaves an address for the name's next one after 250 ms, which a busy program takes by itself.
      const { errors } = error as { errors?: { code?: string; address?: string }[] };
      const host = errors?.find(({ code }) => code === 'ETIMEDOUT')?.address;
      if (host === undefined) throw error;
      return dial(attempt, { host, port: proxy.port }, options);
    });
    memoryOf(settings, proxy).acceptedAt = monotonicNow();
    return socket;
  } catch (error) {
    throw attempt.networkFailure(error);
  }
}

async function dial(
  attempt: RouteAttempt,
  to: Address,
  options: Partial<TcpNetConnectOpts>,
): Promise<Socket> {
  attempt.assertOpen();
  const { host, port } = to;
  const socket = attempt.own(dialUnrouted({ ...options, host, port, noDelay: true }));
  const { onStep, guard, keepAliveMs } = attempt.params;
  if (!attempt.proxy) guard?.watch(socket);
  const lookupStep = attempt.proxy ? 'proxy DNS' : 'DNS';
  if (onStep) socket.once('lookup', (error, ip) => error || onStep(lookupStep, `${host} is ${ip}`));
  await ready(socket, 'connect');
  if (keepAliveMs) socket.setKeepAlive(true, keepAliveMs);
  onStep?.('TCP', `connected to ${authority(to)}`);
  return socket;
}

/** TLS to an `https://` proxy, with the proxy's own name and options and none of the target's. */
async function secureProxy(attempt: RouteAttempt, socket: Socket, proxy: ProxyServer): Promise<Socket> {
  const { secure, defaultTrust, isUnknownIssuer, trustRemedy } = loadSecure();
  const { settings } = attempt.params;
  const options = settings.options().proxyTls ?? attempt.params.proxyTls;
  const trust = settings.certificates();
  const memory = memoryOf(settings, proxy);
  const terms = [options, trust, defaultTrust()];
  const session = terms.every((term, at) => term === memory.tls?.terms[at]) ? memory.tls?.session : undefined;
  attempt.waitingFor = 'did not finish the TLS handshake';
  try {
    const secured = attempt.own(secure(socket, proxy.host, options, trust, session));
    secured.on('session', (ticket: Buffer) => (memory.tls = { session: ticket, terms }));
    await ready(secured, 'secureConnect');
    attempt.params.onStep?.('proxy TLS', secured.getProtocol() ?? '');
    return secured;
  } catch (cause) {
    memory.tls = undefined;
    const code = codeOf(cause) ?? 'ERR_PROXY_CONFIG';
    if (/^E(CONN|PIPE|TIMEDOUT)/.test(code)) throw attempt.networkFailure(cause);
    attempt.progress = 'answered';
    if (/^EPROTO|WRONG_VERSION|PACKET_LENGTH|RECORD_LAYER|UNKNOWN_PROTOCOL/.test(code)) {
      const what = 'does not speak TLS; most proxies are http://, also for https targets';
      throw attempt.protocolFailure(what, cause);
    }
    const remedy = isUnknownIssuer(cause)
      ? `To trust it, ${trustRemedy(settings, options)}`
      : 'Check its host name and option "proxyTls"';
    const setting = isUnknownIssuer(cause) ? 'ca' : 'proxyTls';
    throw attempt.failure(code, `failed the TLS handshake (${messageOf(cause)})`, remedy, {
      cause,
      setting,
    });
  }
}

/** Waits for `event`, or for the socket to fail or be closed. */
export function ready(socket: Socket, event: 'connect' | 'secureConnect'): Promise<void> {
  return new Promise((resolve, reject) => {
    const finish = (error?: unknown): void => {
      socket.off(event, finish).off('error', finish).off('close', closed);
      if (error) reject(error as Error);
      else resolve();
    };
    const closed = (): void => finish(Object.assign(new Error('socket hang up'), { code: 'ECONNRESET' }));
    socket.on(event, finish).on('error', finish).on('close', closed);
  });
}
