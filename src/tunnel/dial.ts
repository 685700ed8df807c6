import type { LookupFunction, Socket, TcpNetConnectOpts } from 'node:net';
import { codeOf, messageOf } from '../common/errors';
import { lazy } from '../common/lazy';
import { sharedLookup } from '../common/lookup';
import { dialUnrouted } from '../common/own-dial';
import { monotonicNow } from '../common/timers';
import { type Address, authority } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import { failure, networkFailure, protocolFailure } from './failures';
import type { RouteAttempt } from './route-attempt';
import { memoryOf } from './memory';

const loadSecure = lazy(() => require('../trust/secure') as typeof import('../trust/secure'));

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

const NO_OPTIONS = {};

/** Connects to the target itself. Its errors are Node's own, since no proxy had a part in them. */
export function dialDirect(attempt: RouteAttempt): Promise<Socket> {
  const given = attempt.params.socketOptions ?? {};
  const options = Object.fromEntries(DIRECT_OPTIONS.map((name) => [name, given[name]]));
  return dial(attempt, attempt.params.target, options, 'DNS');
}

/** Connects to a route's first proxy. */
export async function dialProxy(attempt: RouteAttempt, proxy: ProxyServer): Promise<Socket> {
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
    const socket = await dial(attempt, proxy, options, 'proxy DNS').catch((error: unknown) => {
      const host = abandonedAddress(error);
      if (host === undefined) throw error;
      return dial(attempt, { host, port: proxy.port }, options, 'proxy DNS');
    });
    memoryOf(settings, proxy).acceptedAt = monotonicNow();
    return socket;
  } catch (error) {
    throw networkFailure(attempt, error);
  }
}

/** The address that Node left for the name's next one after 250 ms, which a busy program takes by itself. */
function abandonedAddress(error: unknown): string | undefined {
  const { errors } = error as { errors?: { code?: string; address?: string }[] };
  return errors?.find(({ code }) => code === 'ETIMEDOUT')?.address;
}

async function dial(
  attempt: RouteAttempt,
  address: Address,
  options: Partial<TcpNetConnectOpts>,
  lookupStep: 'DNS' | 'proxy DNS',
): Promise<Socket> {
  attempt.assertOpen();
  const { host, port } = address;
  const socket = attempt.own(dialUnrouted({ ...options, host, port, noDelay: true }));
  const { onStep, guard } = attempt.params;
  if (lookupStep === 'DNS') guard?.watch(socket);
  if (onStep) socket.once('lookup', (error, ip) => error || onStep(lookupStep, `${host} is ${ip}`));
  await ready(socket, 'connect');
  onStep?.('TCP', `connected to ${authority(address)}`);
  return socket;
}

/** TLS to an `https://` proxy, with the proxy's own name and options and none of the target's. */
export async function secureProxy(
  attempt: RouteAttempt,
  socket: Socket,
  proxy: ProxyServer,
): Promise<Socket> {
  const { secure, isUnknownIssuer, trustRemedy } = loadSecure();
  const { settings } = attempt.params;
  const options = settings.options().proxyTls ?? attempt.params.proxyTls ?? NO_OPTIONS;
  const trust = settings.certificates();
  const memory = memoryOf(settings, proxy);
  const session =
    memory.tls?.options === options && memory.tls.trust === trust ? memory.tls.session : undefined;
  attempt.waitingFor = 'did not finish the TLS handshake';
  try {
    const secured = attempt.own(secure(socket, proxy.host, options, trust, session));
    secured.on('session', (ticket: Buffer) => (memory.tls = { session: ticket, options, trust }));
    await ready(secured, 'secureConnect');
    attempt.params.onStep?.('proxy TLS', secured.getProtocol() ?? '');
    return secured;
  } catch (cause) {
    memory.tls = undefined;
    const code = codeOf(cause) ?? 'ERR_PROXY_CONFIG';
    if (/^E(CONN|PIPE|TIMEDOUT)/.test(code)) throw networkFailure(attempt, cause);
    attempt.progress = 'answered';
    if (/^EPROTO|WRONG_VERSION|PACKET_LENGTH|RECORD_LAYER|UNKNOWN_PROTOCOL/.test(code)) {
      throw protocolFailure(
        attempt,
        'does not speak TLS; most proxies are http://, also for https targets',
        cause,
      );
    }
    const remedy = isUnknownIssuer(cause)
      ? `To trust it, ${trustRemedy(settings, options)}`
      : 'Check its host name and option "proxyTls"';
    throw failure(attempt, code, `failed the TLS handshake (${messageOf(cause)})`, remedy, { cause });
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
