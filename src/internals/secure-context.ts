import type { SecureContext } from 'node:tls';

/**
 * Adds PEM certificates to a context's trust through `context.context.addCACert`, the native method that
 * Node calls for the `ca` option (lib/internal/tls/secure-context.js). False if it is not there. Without it we
 * pass the default roots and ours as `ca`, which on Node 20 loses the store of `--use-openssl-ca`.
 */
export function addToStore(secureContext: SecureContext, certificates: readonly string[]): boolean {
  const native = secureContext.context as { addCACert?(pem: string): void } | undefined;
  if (typeof native?.addCACert !== 'function') return false;
  for (const pem of certificates) native.addCACert(pem);
  return true;
}
