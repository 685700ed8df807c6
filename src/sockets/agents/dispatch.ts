import { lazy } from '../../common/lazy';
import { type Routing, announce, decidesBeforePool, failing } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf, targetOfUrl } from '../../routing/target';

const loadSetup = lazy(
  () => require('../../proxy/tunnel/setup') as typeof import('../../proxy/tunnel/setup'),
);

export interface DispatchOptions {
  origin?: string | URL;
  method: string;
  path: string;
  upgrade?: unknown;
  servername?: string | null;
}

/** An origin for which an undici Agent keeps a pool per route, since it keeps one per `String(origin)`. */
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

export function targetOfDispatch(options: DispatchOptions | undefined): Target | undefined {
  if (!options || !URL.canParse(String(options.origin))) return undefined;
  const { scheme, host, port } = targetOfUrl(new URL(String(options.origin)));
  return { scheme: schemeOf(isSecure(scheme), options.upgrade), host, port, path: options.path };
}

/** Calls `dispatch` with the routing that names the request's pool, at once or when it has been decided. */
export function dispatchByRouting(
  router: Router,
  target: Target,
  servername: unknown,
  dispatch: (routing: Routing) => boolean,
): boolean {
  const routing = router.routingByName(target, servername);
  announce(target, routing);
  if (!decidesBeforePool(routing, target)) return dispatch(routing);
  const setup = new (loadSetup().ConnectionSetup)({ settings: router.settings, target });
  void setup.decide(routing).catch(failing).then(dispatch);
  return true;
}
