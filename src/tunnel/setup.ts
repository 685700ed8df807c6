import { ProxyError, forTarget } from '../common/errors';
import { refreshDebug, reportError, reportTunnel } from '../common/events';
import { clearTimeout, monotonicNow, now, setTimeout } from '../common/timers';
import { type Decision, type Routing, isDecided, settle, undecided } from '../routing/decision';
import { authority, canonicalHost } from '../settings/host';
import { type Route, describeRoute } from '../settings/proxy-setting';
import { timedOut } from './failures';
import { type ConnectParams, RouteAttempt } from './route-attempt';
import { markFailed, memoryOf } from './memory';

/** How long a proxy gets to show that it is there, while other routes remain. */
const PATIENCE = 5000;

/** Opens a connection along one route. `last` says that no route follows it. */
export type Open<Result> = (attempt: RouteAttempt, last: boolean) => Promise<Result>;

/** One set-up from start to finish: the decision, failover between its routes, the time limit and cancelling. */
export class ConnectionSetup {
  readonly #params: ConnectParams;
  #attempt: RouteAttempt | undefined;
  #interrupt: ((error: unknown) => void) | undefined;
  #stopped = false;
  #startedAt: number | undefined;
  #deadline: NodeJS.Timeout | undefined;

  constructor(params: ConnectParams) {
    this.#params = params;
  }

  /** Closes whatever is half open. The pending call rejects with `reason`. */
  cancel(reason: unknown = new Error('The attempt was cancelled')): void {
    this.#stopped = true;
    this.#interrupt?.(reason);
  }

  /** Only waits for the decision, within the time limit. */
  decide(routing: Routing): Promise<Decision> {
    return this.#limited(routing, () => this.#wait(settle(routing, this.#params.target)));
  }

  run<Result>(routing: Routing, open: Open<Result>): Promise<Result> {
    return this.#limited(routing, async (limit) => {
      const decision = isDecided(routing) ? routing : await this.#wait(settle(routing, this.#params.target));
      return this.#firstReachable(decision, open, limit);
    });
  }

  async #limited<Result>(routing: Routing, work: (limit: number) => Promise<Result>): Promise<Result> {
    const { settings, target } = this.#params;
    refreshDebug();
    const isValid = canonicalHost(target.host) !== undefined;
    const shown = isValid ? authority(target) : JSON.stringify(target.host);
    try {
      if (!isValid)
        throw new ProxyError('ERR_PROXY_CONFIG', 'A proxy cannot be asked for this host; correct its name.');
      const limit = settings.timeout();
      const left = limit - (monotonicNow() - (this.#startedAt ??= monotonicNow()));
      this.#deadline = setTimeout(
        () => this.cancel(this.#lateness(routing, limit)),
        Math.max(Math.ceil(left), 1),
      );
      return await work(limit);
    } catch (error) {
      throw error instanceof ProxyError ? forTarget(error, shown) : error;
    } finally {
      clearTimeout(this.#deadline);
      this.#interrupt = this.#attempt = undefined;
    }
  }

  async #firstReachable<Result>(decision: Decision, open: Open<Result>, limit: number): Promise<Result> {
    const routes = this.#failedLast(decision.routes);
    const patience = Math.min(PATIENCE, Math.ceil(limit / routes.length));
    const started = monotonicNow();
    for (let index = 0; ; index++) {
      const last = index === routes.length - 1;
      const attempt = (this.#attempt = new RouteAttempt(
        this.#params,
        routes[index] as Route,
        decision.reason,
      ));
      const { guard, target } = this.#params;
      if (guard && attempt.proxy) await this.#wait(guard.screen(target));
      // A direct connection keeps the caller's own limits, as it does without us.
      if (last && !attempt.proxy) clearTimeout(this.#deadline);
      const giveUp = (): unknown => attempt.reached || this.#interrupt?.(timedOut(attempt, patience));
      const timer = last ? undefined : setTimeout(giveUp, patience);
      try {
        const result = await this.#wait(open(attempt, last));
        if (attempt.proxy)
          reportTunnel(
            describeRoute(attempt.route),
            authority(this.#params.target),
            monotonicNow() - started,
          );
        return result;
      } catch (error) {
        attempt.close();
        if (this.#stopped || attempt.reached || isSettingError(error)) throw error;
        if (attempt.proxy) markFailed(this.#params.settings, attempt.proxy);
        if (last) throw error;
        reportError(error);
      } finally {
        clearTimeout(timer);
      }
    }
  }

  #lateness(routing: Routing, limit: number): Error {
    if (!this.#attempt) return undecided(routing, limit);
    if (!this.#params.guard?.isLookingUp) return timedOut(this.#attempt, limit);
    const message = `The program checks addresses, and its look-up gave no answer in ${limit} ms. Check this machine's DNS, or raise PROXYWIDE_TIMEOUT.`;
    return new ProxyError('ETIMEDOUT', message);
  }

  #failedLast(routes: readonly Route[]): readonly Route[] {
    if (routes.length === 1) return routes;
    const time = now();
    const failed = (route: Route): boolean =>
      route.some((hop) => memoryOf(this.#params.settings, hop).failedUntil > time);
    return [...routes.filter((route) => !failed(route)), ...routes.filter(failed)];
  }

  #wait<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#interrupt = reject;
      work.then(resolve, reject);
      if (this.#stopped) reject(new Error('The attempt was cancelled'));
    });
  }
}

/** Our own codes never mean "cannot be reached", so they never lead to the next route. */
function isSettingError(error: unknown): boolean {
  return error instanceof ProxyError && error.code.startsWith('ERR_PROXY_');
}
