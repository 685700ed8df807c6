import { lazy } from '../../common/lazy';
import { type Routing, announce, failing, isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf, targetOfUrl } from '../../routing/target';

const loadSetup = lazy(() => require('../../tunnel/setup') as typeof import('../../tunnel/setup'));

export interface DispatchOptions {
  origin?: string | URL;
  method: string;
  path: string;
  upgrade?: unknown;
}

/** An undici Agent keeps one pool per `String(origin)`. This origin gets one per route too. */
export class KeyedOrigin extends URL {
  readonly #name: string;

  constructor(origin: string | URL, target: Target, routing: Routing, variant = '') {
    super(origin);
    this.#name = `${this.origin}#${target.scheme}${routing.key}${variant}`;
  }

  override toString(): string {
    return this.#name;
  }
}

export function targetOfDispatch({ origin, path, upgrade }: DispatchOptions): Target | undefined {
  if (!URL.canParse(String(origin))) return undefined;
  const { scheme, host, port } = targetOfUrl(new URL(String(origin)));
  return { scheme: schemeOf(isSecure(scheme), upgrade), host, port, path };
}

/**
 * Calls `dispatch` with the routing that names the request's pool. A proxy function may choose anew for each
 * URL, and TLS hides the URL from the socket, so there the call waits for the choice.
 */
export function dispatchByRouting(
  router: Router,
  target: Target,
  dispatch: (routing: Routing) => boolean,
): boolean {
  const routing = router.routingFor(target);
  announce(target, routing);
  if (isDecided(routing) || !routing.perRequest || !isSecure(target.scheme)) return dispatch(routing);
  const { ConnectionSetup } = loadSetup();
  void new ConnectionSetup({ settings: router.settings, target })
    .decide(routing)
    .catch(failing)
    .then(dispatch);
  return true;
}
