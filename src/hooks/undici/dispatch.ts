import { type Plan, announce, failing, isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf, targetOfUrl } from '../../routing/target';

export interface DispatchOptions {
  origin?: string | URL;
  method: string;
  path: string;
  upgrade?: unknown;
}

/** An undici Agent keeps one pool per `String(origin)`. This origin gets one per route too. */
export class KeyedOrigin extends URL {
  readonly #name: string;

  constructor(origin: string | URL, target: Target, plan: Plan, variant = '') {
    super(origin);
    this.#name = `${this.origin}#${target.scheme}${plan.key}${variant}`;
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
 * Calls `dispatch` with the plan that names the request's pool. A proxy function may choose anew for each
 * URL, and TLS hides the URL from the socket, so there the call waits for the choice.
 */
export function dispatchByPlan(router: Router, target: Target, dispatch: (plan: Plan) => boolean): boolean {
  const plan = router.plan(target);
  announce(target, plan);
  if (isDecided(plan) || !plan.perRequest || !isSecure(target.scheme)) return dispatch(plan);
  const { Attempt } = require('../../tunnel/attempt') as typeof import('../../tunnel/attempt');
  void new Attempt({ settings: router.settings, target }).decide(plan).catch(failing).then(dispatch);
  return true;
}
