import type { Address } from '../settings/host';
import type { Context } from '../hooks/context';
import { type Undo, define, undoAll } from '../common/patch';

/** Never dialled: the socket hook answers for it. */
const SENTINEL: Address = { host: '127.0.0.1', port: 1 };

export function isGrpcSentinel({ host, port }: Address): boolean {
  return port === SENTINEL.port && host === SENTINEL.host;
}

/**
 * grpc-js looks its target up and dials the address by plain TCP, unless `grpc_proxy` names an HTTP proxy.
 * So that it sends a CONNECT that we can take over, the variable gets a default on the prototype of
 * `process.env`. It is in no listing and no child's environment, and a real variable hides it.
 */
export function hookGrpc({ router }: Context): Undo {
  const defaults = Object.getPrototypeOf(process.env) as object;
  // The program has replaced `process.env` with a plain object.
  if (defaults === Object.prototype || defaults === null) return () => {};
  const { settings } = router;
  const applies = (): boolean =>
    !Object.hasOwn(process.env, 'grpc_proxy') &&
    (settings.proxyFor('https') ?? settings.proxyFor('http')) !== undefined;

  // grpc-js compares by suffix, so it gets only the rules that are safe that way. We apply the rest.
  const bypass = (): string => {
    const domains = router.bypassRules()?.list.domains() ?? [];
    const loopback = router.bypass({ host: '127.0.0.1', port: 0 }, settings.proxyFor('https')?.globalAgent);
    return ['.invalid', ...domains.map((domain) => `.${domain}`), ...(loopback ? ['127.0.0.1/32'] : [])].join(
      ',',
    );
  };
  return undoAll([
    define(defaults, 'grpc_proxy', {
      get: () => (applies() ? `http://${SENTINEL.host}:${SENTINEL.port}` : undefined),
    }),
    define(defaults, 'no_grpc_proxy', { get: () => (applies() ? bypass() : undefined) }),
  ]);
}
