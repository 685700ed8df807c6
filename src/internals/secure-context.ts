import type { SecureContext, TLSSocketOptions } from 'node:tls';
import { type Undo, patch } from '../common/patch';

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

/** Repeats on a context what a program has done to another. */
export type ContextChange = (context: SecureContext) => void;

type NativeMethod = (this: object, ...args: unknown[]) => unknown;

/** The native methods by which programs change what a finished context trusts and shows. */
const CHANGING_METHODS = ['addCACert', 'addCRL', 'setCert', 'setKey'];

/** Returns a list to which each later change of the context is added. Without those methods there can be none. */
export function recordChanges({ context: native }: SecureContext): ContextChange[] {
  const changes: ContextChange[] = [];
  const wrap = (method: NativeMethod): NativeMethod =>
    function (...args) {
      const result = method.apply(this, args);
      changes.push((other) => method.apply(other.context as object, args));
      return result;
    };
  for (const name of CHANGING_METHODS) patch(Object(native) as object, name, wrap);
  return changes;
}

/** The method in which a TLS socket takes its context (`lib/internal/tls/wrap.js`). */
export const TAKES_CONTEXT = '_wrapHandle';

/**
 * Has each TLS socket that is no server's take the context that `choose` gives for its own. Without this, only
 * `tls.connect()` is served, and not a client made with `new TLSSocket()`, as that of the mysql package is.
 */
export function chooseClientContexts(
  tls: typeof import('node:tls'),
  choose: (context: SecureContext) => SecureContext,
): Undo {
  const wrap = (original: NativeMethod): NativeMethod =>
    function (...args) {
      const options = (this as { _tlsOptions?: TLSSocketOptions & { credentials?: unknown } })._tlsOptions;
      if (options && !options.isServer && !options.credentials)
        options.secureContext = choose(options.secureContext || tls.createSecureContext(options));
      return original.apply(this, args);
    };
  return patch(tls.TLSSocket.prototype, TAKES_CONTEXT, wrap).undo;
}
