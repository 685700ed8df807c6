import { channel } from 'node:diagnostics_channel';
import { attempt } from './attempt';
import { ProxyError } from './errors';
import { lazy } from './lazy';

const loadDebug = lazy(() => require('debug') as typeof import('debug'));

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

export function reportTunnel(proxy: string, target: string, duration: number): void {
  log?.('connected to %s through %s in %d ms', target, proxy, Math.round(duration));
  tunnelChannel.publish({ proxy, target, duration });
}

export function reportError(error: unknown): void {
  if (!(error instanceof ProxyError)) return;
  log?.('%s: %s', error.code, error.message);
  errorChannel.publish({ error, proxy: error.proxy, target: error.target });
}

const warned = new Set<string>();

/** Emits a warning, unless one with the same `key` has been emitted before. */
export function warnOnce(message: string, key = message): void {
  if (warned.has(key) || warned.size >= 1000) return;
  warned.add(key);
  process.emitWarning(message, 'ProxywideWarning');
}
