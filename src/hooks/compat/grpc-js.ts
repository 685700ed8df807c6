import { type Undo, undoAll } from '../../common/patch';
import type { Router } from '../../routing/router';
import { type Address, authority } from '../../settings/host';
import { defaultVariable } from './variables';

/** The proxy that grpc-js is told of. It is never dialled: the socket hook answers for it. */
const PLACEHOLDER: Address = { host: '127.0.0.1', port: 1 };

export function isGrpcPlaceholder({ host, port }: Address): boolean {
  return port === PLACEHOLDER.port && host === PLACEHOLDER.host;
}

/**
 * Has grpc-js send a CONNECT that we can take over. Unless `grpc_proxy` names an HTTP proxy, it looks its target
 * up and dials the address by plain TCP.
 */
export function helpGrpc(router: Router): Undo {
  const { settings } = router;
  const applies = (): boolean =>
    !Object.hasOwn(process.env, 'grpc_proxy') &&
    (settings.proxyFor('https') ?? settings.proxyFor('http')) !== undefined;

  // grpc-js compares by suffix, so it gets only the rules that are safe that way. We apply the rest.
  const bypass = (): string => {
    const domains = router.bypassRules()?.list.domains() ?? [];
    const loopback = router.bypass({ host: '127.0.0.1', port: 0 }, settings.proxyFor('https')?.globalAgent);
    const rules = ['.invalid', ...domains.map((domain) => `.${domain}`)];
    if (loopback) rules.push('127.0.0.1/32');
    return rules.join(',');
  };
  return undoAll([
    defaultVariable('grpc_proxy', () => (applies() ? `http://${authority(PLACEHOLDER)}` : undefined)),
    defaultVariable('no_grpc_proxy', () => (applies() ? bypass() : undefined)),
  ]);
}
