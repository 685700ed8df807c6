// Tells the channel `proxywide:connect` and the `log` setting which route each connection has really taken.
import { errorMonitor } from 'node:events';
import { appendFileSync, writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { codeOf, messageOf } from '../common/errors';
import { type ConnectMessage, connectChannel, warnOnce } from '../common/events';
import { monotonicNow, now } from '../common/timers';
import { type Address, authority, parseAuthority } from '../settings/host';
import { runContext } from '../settings/run-context';
import type { Settings } from '../settings/settings';
import { expandHome } from '../settings/text';
import { targetOfAbsoluteForm } from './target';

/** A decision that has failed fails the dial that follows it with the same error. */
const reported = new WeakSet<object>();

export function reportConnection(settings: Settings, message: ConnectMessage): void {
  const { error, route } = message;
  if (error && reported.has(error)) return;
  if (error instanceof Object && route === 'none') reported.add(error);
  connectChannel.publish(message);
  const log = settings.get('log');
  // Under `run`, the relay logs what it carries, with the real route.
  if (log && !(runContext().proxies && route.includes('@127.0.0.1:'))) writeLine(log, message);
}

function writeLine(log: string, { duration, error, ...facts }: ConnectMessage): void {
  const line = JSON.stringify({
    time: new Date(now()).toISOString(),
    pid: process.pid,
    ...facts,
    duration: Math.round(duration * 10) / 10,
    error: error && { code: codeOf(error), message: messageOf(error) },
  });
  try {
    if (log === 'stderr') writeSync(2, `${line}\n`);
    else appendFileSync(expandHome(log), `${line}\n`);
  } catch (cause) {
    const message = `The log ${log} cannot be written (${codeOf(cause)}). Name another file in PROXYWIDE_LOG.`;
    warnOnce('WARN_PROXY_LOG', message, `log ${log}`);
  }
}

/** Reports a socket that Node connects by itself: direct, or to a proxy that the client has chosen. */
export function watchDirect(
  settings: Settings,
  socket: Socket,
  address: Address,
  reason: string,
  isProxy = false,
): void {
  const started = monotonicNow();
  let facts = { target: authority(address), route: 'direct' };
  let isReported = false;
  const report = (error?: Error): void => {
    if (isReported) return;
    isReported = true;
    reportConnection(settings, { ...facts, reason, duration: monotonicNow() - started, error });
  };
  socket.once(errorMonitor as never, report);
  if (!isProxy) return void socket.once('connect', () => report());

  // Only what the client says first to its proxy shows the target.
  const { write } = socket;
  const value = (...args: Parameters<Socket['write']>): boolean => {
    if (socket.write === value) Reflect.deleteProperty(socket, 'write');
    const [method, path = ''] = String(args[0]?.slice(0, 2000)).split(' ');
    const target = method === 'CONNECT' ? parseAuthority(path) : targetOfAbsoluteForm(path);
    const scheme = 'encrypted' in socket ? 'https' : 'http';
    if (target) facts = { target: authority(target), route: `${scheme}://${authority(address)}` };
    if (socket.connecting) socket.once('connect', () => report());
    else report();
    return write.apply(socket, args);
  };
  Object.defineProperty(socket, 'write', { value, writable: true, configurable: true });
}
