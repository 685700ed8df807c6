// Tells the channel `proxywide:connect` and the `log` setting which route each connection has really taken.
import { Console } from 'node:console';
import { errorMonitor } from 'node:events';
import { appendFileSync, constants } from 'node:fs';
import type { Socket } from 'node:net';
import { codeOf, messageOf } from '../common/errors';
import { type ConnectMessage, connectChannel, warnOnce } from '../common/events';
import { monotonicNow, now } from '../common/timers';
import type { Config } from '../settings/config';
import { type Address, authority } from '../settings/host';
import { runContext } from '../settings/run-context';
import { expandHome } from '../settings/text';

/** Without waiting, since a named pipe that nobody reads would stop the process. */
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK;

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
export function watchDirect(settings: Config, socket: Socket, address: Address, reason: string): void {
  const started = monotonicNow();
  const report = (error?: Error): void => {
    socket.off('connect', report).off(errorMonitor, report);
    const duration = monotonicNow() - started;
    reportConnection(settings, { target: authority(address), route: 'direct', reason, duration, error });
  };
  socket.on('connect', report).on(errorMonitor as never, report);
}
