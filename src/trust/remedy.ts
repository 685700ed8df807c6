import { type EventEmitter, errorMonitor } from 'node:events';
import type { ConnectionOptions } from 'node:tls';
import { lazy } from '../common/lazy';
import type { Settings } from '../settings/settings';

const loadSecure = lazy(() => require('./secure') as typeof import('./secure'));

/** An inspecting proxy shows as an unknown issuer. The error keeps Node's code and gains the remedy. */
export function nameTrustRemedyOn(
  emitter: EventEmitter,
  _settings: Settings,
  _options?: ConnectionOptions,
): void {
  emitter.on(errorMonitor, nameTrustRemedy);
}

function nameTrustRemedy(error: unknown): void {
  const { isUnknownIssuer, TRUST_REMEDY } = loadSecure();
  if (!(error instanceof Error) || !isUnknownIssuer(error) || error.message.includes('PROXYWIDE_CA')) return;
  const message = `${error.message}. If the proxy inspects TLS, ${TRUST_REMEDY}`;
  Object.assign(error, { stack: error.stack?.replace(error.message, message), message });
}
