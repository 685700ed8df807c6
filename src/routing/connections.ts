// Tells the channel `proxywide:connect` and the `log` setting which route each connection has really taken.
import { Console } from 'node:console';
import { errorMonitor } from 'node:events';
import { appendFileSync, constants } from 'node:fs';
import type { Socket } from 'node:net';
import { codeOf, messageOf } from '../common/errors';
import { type ConnectMessage, connectChannel, warnOnce } from '../common/events';
import { monotonicNow, now } from '../common/timers';
import { type Address, authority, parseAuthority } from '../settings/host';
import { runContext } from '../settings/run-context';
import type { Config } from '../settings/config';
import { expandHome } from '../settings/text';
import { targetOfAbsoluteForm } from './target';

/** Without waiting, since a named pipe that nobody reads would stop the process. */
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK;

/** The first three bytes of SOCKS5's CONNECT (RFC 1928, 4). */
const SOCKS5_CONNECT = 0x050100;

/** A decision that has failed fails the dial that follows it with the same error. */
const reported = new WeakSet<object>();

export function reportConnection(settings: Config, message: ConnectMessage): void {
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
    // The stream queues what its reader cannot take yet, and a console keeps a closed pipe from ending the process.
    if (log === 'stdout' || log === 'stderr') new Console(process[log]).log(line);
    else appendFileSync(expandHome(log), `${line}\n`, { flag: APPEND as never, mode: 0o600 });
  } catch (cause) {
    const message = `The log ${log} cannot be written (${codeOf(cause)}). Name another file in PROXYWIDE_LOG.`;
    warnOnce('WARN_PROXY_LOG', message, `log ${log}`);
  }
}

/** Reports a socket that Node connects by itself: direct, or to a proxy that the client has chosen. */
export function watchDirect(
  settings: Config,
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

  // Only what the client says first to its proxy shows the target. In SOCKS5 a greeting and a login come before.
  const { write } = socket;
  let writes = 0;
  const value = (...args: Parameters<Socket['write']>): boolean => {
    const bytes = Buffer.from(args[0]?.slice(0, 2000) ?? '');
    const [scheme, target] = requestIn(bytes, 'encrypted' in socket);
    if (target) facts = { target: authority(target), route: `${scheme}://${authority(address)}` };
    if (target || ![1, 5].includes(bytes[0] as number) || ++writes === 3) {
      if (socket.write === value) Reflect.deleteProperty(socket, 'write');
      if (socket.connecting) socket.once('connect', () => report());
      else report();
    }
    return write.apply(socket, args);
  };
  Object.defineProperty(socket, 'write', { value, writable: true, configurable: true });
}

/** The kind of proxy that a client's bytes are for, and the target if they ask for one. */
function requestIn(bytes: Buffer, isTls: boolean): [scheme: string, target: Address | undefined] {
  if (bytes.length < 8 || bytes.readUIntBE(0, 3) !== SOCKS5_CONNECT) {
    const [method, path = ''] = String(bytes).split(' ');
    return [
      isTls ? 'https' : 'http',
      method === 'CONNECT' ? parseAuthority(path) : targetOfAbsoluteForm(path),
    ];
  }
  const [type, host, port] = [bytes[3], bytes.subarray(4, -2), bytes.readUInt16BE(bytes.length - 2)];
  if (type === 3) return ['socks5h', { host: String(host.subarray(1)), port }];
  return [
    'socks5',
    { host: type === 1 ? host.join('.') : host.toString('hex').replace(/.{4}\B/g, '$&:'), port },
  ];
}
