// TLS contexts, from `lib/internal/tls/secure-context.js` and `lib/internal/tls/wrap.js`.
import type { SecureContext, TLSSocket, TLSSocketOptions } from 'node:tls';
import { type Method, override } from '../common/patch';

/** Adds PEM certificates to a context's trust, by the native method that Node calls for the `ca` option. */
export function addToStore(secureContext: SecureContext, certificates: readonly string[]): boolean {
  const native = secureContext.context as { addCACert?(pem: string): void } | undefined;
  // Bun and Deno may have none.
  if (typeof native?.addCACert !== 'function') return false;
  for (const pem of certificates) native.addCACert(pem);
  return true;
}

/** Repeats on a context what a program has done to another. */
export type ContextChange = (context: SecureContext) => void;

/** The native methods by which programs change what a finished context trusts and shows. */
const CHANGING_METHODS = ['addCACert', 'addCRL', 'setCert', 'setKey'];

/** Returns a list to which each later change of the context is added. */
export function recordChanges({ context }: SecureContext): ContextChange[] {
  const changes: ContextChange[] = [];
  const native = Object(context) as Record<string, Method | undefined>;
  for (const name of CHANGING_METHODS) {
    const method = native[name];
    if (!method) continue;
    override(native, name, function (this: object, ...args: unknown[]): unknown {
      const result = method.apply(this, args);
      changes.push((other) => method.apply(other.context, args));
      return result;
    });
  }
  return changes;
}

/** The options from which a TLS socket is about to take its context, unless it is a server's. */
export function clientOptionsOf(socket: TLSSocket): TLSSocketOptions | undefined {
  const options = (socket as { _tlsOptions?: TLSSocketOptions & { credentials?: unknown } })._tlsOptions;
  return options?.isServer || options?.credentials ? undefined : options;
}
