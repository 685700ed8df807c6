import { type EventEmitter, errorMonitor } from 'node:events';
import type { ConnectionOptions } from 'node:tls';
import { lazy } from '../common/lazy';
import type { Settings } from '../settings/settings';

const loadAdvice = lazy(() => require('./advice') as typeof import('./advice'));

/**
 * Adds the remedy to a TLS error of the kind that an inspecting proxy causes, once. The error keeps Node's
 * code, and any other value is left as it is. `options` are the client's TLS options, where they are known.
 */
export function addTrustRemedy(error: unknown, settings: Settings, options?: ConnectionOptions): void {
  if (!(error instanceof Error) || /organisation's|RFC 5746/.test(error.message)) return;
  const { isUnknownIssuer, needsLegacyRenegotiation, trustRemedy, RENEGOTIATION_REMEDY } = loadAdvice();
  if (isUnknownIssuer(error)) append(error, `If the proxy inspects TLS, ${trustRemedy(settings, options)}`);
  else if (needsLegacyRenegotiation(error)) append(error, RENEGOTIATION_REMEDY);
}

/** Calls {@link addTrustRemedy} for each error of `emitter`, before its listeners get it. */
export function nameTrustRemedyOn(
  emitter: EventEmitter,
  settings: Settings,
  options?: ConnectionOptions,
): void {
  emitter.on(errorMonitor, (error) => addTrustRemedy(error, settings, options));
}

function append(error: Error, remedy: string): void {
  const message = `${error.message.trimEnd()}. ${remedy}`;
  Reflect.set(
    error,
    'stack',
    error.stack?.replace(error.message, () => message),
  );
  Reflect.set(error, 'message', message);
}
