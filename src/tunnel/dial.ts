import type { Socket, TcpNetConnectOpts } from 'node:net';
import { codeOf, messageOf } from '../errors';
import { dialUnrouted } from '../own-dial';
import { type Address, authority } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import { failure, networkFailure, protocolFailure } from './failures';
import type { Leg } from './leg';
import { memoryOf } from './memory';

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
export function dialDirect(leg: Leg): Promise<Socket> {
  const given = leg.job.socketOptions ?? {};
  const options = Object.fromEntries(DIRECT_OPTIONS.map((name) => [name, given[name]]));
  return dial(leg, leg.job.target, options, 'DNS');
}

export async function dialProxy(leg: Leg, proxy: ProxyServer): Promise<Socket> {
  try {
    return await dial(leg, proxy, { localAddress: leg.job.socketOptions?.localAddress }, 'proxy DNS');
  } catch (error) {
    throw networkFailure(leg, error);
  }
}

async function dial(
  leg: Leg,
  address: Address,
  options: Partial<TcpNetConnectOpts>,
  lookupStep: 'DNS' | 'proxy DNS',
): Promise<Socket> {
  leg.assertOpen();
  const { host, port } = address;
  const socket = leg.own(dialUnrouted({ ...options, host, port, noDelay: true }));
  const { onStep } = leg.job;
  if (onStep) socket.once('lookup', (error, ip) => error || onStep(lookupStep, `${host} is ${ip}`));
  await ready(socket, 'connect');
  onStep?.('TCP', `connected to ${authority(address)}`);
  return socket;
}

/** TLS to an `https://` proxy, with the proxy's own name and options and none of the target's. */
export async function secureProxy(leg: Leg, socket: Socket, proxy: ProxyServer): Promise<Socket> {
  const { secure, isUnknownIssuer, TRUST_REMEDY } = require('../secure') as typeof import('../secure');
  const { settings } = leg.job;
  const options = settings.options().proxyTls ?? leg.job.proxyTls ?? NO_OPTIONS;
  const trust = settings.certificates();
  const memory = memoryOf(settings, proxy);
  const session =
    memory.tls?.options === options && memory.tls.trust === trust ? memory.tls.session : undefined;
  leg.waitingFor = 'did not finish the TLS handshake';
  try {
    const secured = leg.own(secure(socket, proxy.host, options, trust, session));
    secured.on('session', (ticket: Buffer) => (memory.tls = { session: ticket, options, trust }));
    await ready(secured, 'secureConnect');
    leg.job.onStep?.('proxy TLS', secured.getProtocol() ?? '');
    return secured;
  } catch (cause) {
    memory.tls = undefined;
    const code = codeOf(cause) ?? 'ERR_PROXY_CONFIG';
    if (/^E(CONN|PIPE|TIMEDOUT)/.test(code)) throw networkFailure(leg, cause);
    leg.reached = true;
    if (/^EPROTO|WRONG_VERSION|PACKET_LENGTH|RECORD_LAYER|UNKNOWN_PROTOCOL/.test(code)) {
      throw protocolFailure(
        leg,
        'does not speak TLS; most proxies are http://, also for https targets',
        cause,
      );
    }
    const remedy = isUnknownIssuer(cause)
      ? `To trust it, ${TRUST_REMEDY}`
      : 'Check its host name and option "proxyTls"';
    throw failure(leg, code, `failed the TLS handshake (${messageOf(cause)})`, remedy, { cause });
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
