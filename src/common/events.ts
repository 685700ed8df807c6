import { channel } from 'node:diagnostics_channel';
import { ProxyError, attempt, messageOf } from './errors';
import { lazy } from './lazy';

const loadDebug = lazy(() => require('debug') as typeof import('debug'));

/** A message of `proxywide:route`: the routes that a request is about to try. */
export interface RouteMessage {
  /** The origin alone, since a path can hold a token. */
  url: string;
  routes: string[];
  reason: string;
}

/** A message of `proxywide:connect`: one connection has been made, or has failed. */
export interface ConnectMessage {
  /** `host:port` */
  target: string;
  /** The route that was taken or last tried, as `explain()` spells it. `none` if it failed before one was chosen. */
  route: string;
  reason: string;
  /** Milliseconds. */
  duration: number;
  error: (Error & { code?: string }) | undefined;
}

/** A message of `proxywide:tunnel`: a connection through a proxy is ready. */
export interface TunnelMessage {
  proxy: string;
  target: string;
  duration: number;
  /** The last proxy's reply to CONNECT, with names in lower case. Absent for SOCKS and for forwarded plain HTTP. */
  statusCode?: number;
  headers?: Record<string, string>;
}

/** A message of `proxywide:error`. */
export interface ErrorMessage {
  error: ProxyError;
  proxy: string | undefined;
  target: string | undefined;
}

/** The `code` of a `ProxywideWarning`. */
export type ProxyWarningCode =
  `WARN_PROXY_${'CHILD' | 'DIRECT' | 'ENV_FILE' | 'LOG' | 'PAC' | 'RUNTIME' | 'SETTING' | 'STALE'}`;

/** @internal */
export const connectChannel = channel('proxywide:connect');
const routeChannel = channel('proxywide:route');
const tunnelChannel = channel('proxywide:tunnel');
const errorChannel = channel('proxywide:error');

type Log = (format: string, ...values: unknown[]) => void;

let debugSetting: string | undefined;
let log: Log | undefined;

/** Follows `DEBUG`. The `debug` package loads only when the variable could select us, and without it there is no log. */
export function refreshDebug(): void {
  const setting = process.env.DEBUG;
  if (setting === debugSetting) return;
  debugSetting = setting;
  log = undefined;
  if (!setting || !/proxywide|\*/.test(setting)) return;
  const createDebug = attempt(loadDebug);
  if (!createDebug) return;
  if (!createDebug.enabled('proxywide') && /(^|[\s,])proxywide/.test(setting)) createDebug.enable(setting);
  if (createDebug.enabled('proxywide')) log = createDebug('proxywide');
}

/** Lets the hot path skip building an event that nobody reads. */
export function isRouteObserved(): boolean {
  return log !== undefined || routeChannel.hasSubscribers;
}

export function reportRoute(url: string, routes: string[], reason: string): void {
  log?.('%s -> %s (%s)', url, routes.join(', '), reason);
  routeChannel.publish({ url, routes, reason });
}

/** `reply` is the proxy's answer to CONNECT. */
export function reportTunnel(message: TunnelMessage, reply?: { status: number; headers: object }): void {
  log?.('connected to %s through %s in %d ms', message.target, message.proxy, Math.round(message.duration));
  if (tunnelChannel.hasSubscribers)
    tunnelChannel.publish(reply ? { ...message, statusCode: reply.status, headers: reply.headers } : message);
}

/** Reports an error if it is one of ours, and returns it. */
export function reportError<Thrown>(error: Thrown): Thrown {
  if (!(error instanceof ProxyError)) return error;
  log?.('%s: %s', error.code, error.message);
  errorChannel.publish({ error, proxy: error.proxy, target: error.target });
  return error;
}

const warned = new Set<string>();
/** The warnings that Node has yet to emit. */
const unsaid: { code: string; message: string }[] = [];

/** Emits a warning, unless one with the same `key` has been emitted before. */
export function warnOnce(code: ProxyWarningCode, message: string, key = message): void {
  if (warned.has(key) || warned.size >= 1000) return;
  warned.add(key);
  process.emitWarning(message, 'ProxywideWarning', code);
  // Node emits it in the next tick, which never comes to a program that exits now, as many do after `spawnSync()`.
  if (unsaid.push({ code, message }) > 1) return;
  // One listener too many would bring a warning of Node's own.
  if (process.listenerCount('exit') !== (process.getMaxListeners() || Infinity))
    process.on('exit', emitUnsaid);
  process.nextTick(() => {
    unsaid.length = 0;
    process.off('exit', emitUnsaid);
  });
}

/** Runs a step whose failure must not stop the program, and is a warning that starts with `lead`. */
export function orWarn<Result>(code: ProxyWarningCode, step: () => Result, lead = ''): Result | undefined {
  try {
    return step();
  } catch (error) {
    return void warnOnce(code, lead + messageOf(error));
  }
}

function emitUnsaid(): void {
  for (const { code, message } of unsaid.splice(0))
    process.emit('warning', Object.assign(new Error(message), { name: 'ProxywideWarning', code }));
}
