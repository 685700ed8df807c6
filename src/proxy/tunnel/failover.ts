import { ProxyError, codeOf, isLocalShortage, messageOf } from '../../common/errors';
import { reportError, warnOnce } from '../../common/events';
import { now } from '../../common/timers';
import type { Decision } from '../../routing/decision';
import type { ProxyServer, Route } from '../../settings/proxy-server';
import { memoryOf } from './memory';
import { type ConnectParams, RouteAttempt } from './route-attempt';

const DEMOTION_MS = 5 * 60_000;

/**
 * Takes one connection through a list of routes. A proxy that is down lets it go on to any later route. One that
 * has accepted the connection is there, so its silence may lead to another proxy but never to `direct`, and its
 * answer is final.
 */
export class Failover {
  readonly #params: ConnectParams;
  readonly #reason: string;
  #untried: Route[];
  /** The routes that were left for their silence. Each gets a second try if all the others fail. */
  readonly #silent: Route[] = [];
  readonly #passedOver: { proxy: ProxyServer; isDown: boolean; error: unknown }[] = [];

  constructor(params: ConnectParams, { routes, reason }: Decision) {
    this.#params = params;
    this.#reason = reason;
    this.#untried = routes.length > 1 ? this.#demotedLast(routes) : [...routes];
  }

  /** Whether a route is left that has not been tried. */
  get hasUntried(): boolean {
    return this.#untried.length > 0;
  }

  /** Whether such a route has a proxy. */
  get hasUntriedProxy(): boolean {
    return this.#untried.some(isProxied);
  }

  /** Starts on the next route. */
  next(): RouteAttempt {
    const route = (this.#untried.shift() ?? this.#silent.shift()) as Route;
    const [first] = this.#passedOver;
    if (first && !isProxied(route)) {
      const message = `Requests go direct, as ${this.#reason} allows when its proxy is down. ${messageOf(first.error)}`;
      warnOnce('WARN_PROXY_DIRECT', message, `direct in place of ${first.proxy.label}`);
    }
    return new RouteAttempt(this.#params, route, this.#reason);
  }

  /** Whether an attempt that has got no further in its share of the time is to be given up. */
  leavesSilent(attempt: RouteAttempt): boolean {
    if (attempt.progress === 'answered') return false;
    if (!this.#isThere(attempt)) return true;
    if (this.hasUntriedProxy) this.#silent.push(attempt.route);
    return this.hasUntriedProxy;
  }

  /** Takes note of a failed attempt. False if its error is final. */
  goesOnAfter(attempt: RouteAttempt, error: unknown): boolean {
    // Our own codes never mean "cannot be reached".
    const isOurCode = error instanceof ProxyError && error.code.startsWith('ERR_PROXY_');
    if (attempt.progress === 'answered' || isOurCode) return false;
    const { proxy } = attempt;
    if (proxy) {
      const isLocal = isLocalShortage(error);
      // A proxy that accepts and hangs up at once may show it as a failed `connect()`.
      const isDown = !isLocal && !this.#isThere(attempt) && codeOf(error) !== 'ECONNRESET';
      if (!isDown) this.#untried = this.#untried.filter(isProxied);
      if (!isLocal) this.#passedOver.push({ proxy, isDown, error });
    }
    const goesOn = this.hasUntried || this.#silent.length > 0;
    if (goesOn) reportError(error);
    return goesOn;
  }

  /** Demotes the proxies that were passed over, now that a later route has shown the fault to be theirs. */
  succeeded({ route }: RouteAttempt): void {
    for (const { proxy, isDown } of this.#passedOver) {
      if (route.includes(proxy)) continue;
      const memory = memoryOf(this.#params.settings, proxy);
      memory.demotion = { until: now() + DEMOTION_MS, isDown };
      memory.lastRequest = undefined;
    }
  }

  /** Whether the proxy has accepted this connection, or another meanwhile, as one with a full backlog does. */
  #isThere({ proxy, progress, startedAt }: RouteAttempt): boolean {
    if (!proxy) return false;
    return progress !== 'dialling' || memoryOf(this.#params.settings, proxy).acceptedAt > startedAt;
  }

  /** Orders the routes: a proxy that was down goes last, and one that was silent after the others but before `direct`. */
  #demotedLast(routes: readonly Route[]): Route[] {
    const directAt = routes.findIndex((route) => !isProxied(route));
    const rank = (route: Route): number => {
      const demotion = route
        .map((hop) => memoryOf(this.#params.settings, hop).demotion)
        .find((each) => each !== undefined && each.until > now());
      if (demotion?.isDown) return 3;
      if (directAt !== -1 && routes.indexOf(route) >= directAt) return 2;
      return demotion ? 1 : 0;
    };
    return routes.toSorted((a, b) => rank(a) - rank(b));
  }
}

function isProxied(route: Route): boolean {
  return route.length > 0;
}
