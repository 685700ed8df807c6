import { ProxyError, forTarget } from '../errors';
import { refreshDebug, reportError, reportTunnel } from '../events';
import { type Decision, type Plan, isDecided, settle, undecided } from '../routing/decision';
import { authority, canonicalHost } from '../settings/host';
import { type Route, describeRoute } from '../settings/proxy-setting';
import { timedOut } from './failures';
import { type Job, Leg } from './leg';
import { markFailed, memoryOf } from './memory';

/** How long a proxy gets to show that it is there, while other routes remain. */
const PATIENCE = 5000;

/** Opens a connection along one route. `last` says that no route follows it. */
export type Open<Result> = (leg: Leg, last: boolean) => Promise<Result>;

/** One set-up from start to finish: the decision, failover between its routes, the time limit and cancelling. */
export class Attempt {
  readonly #job: Job;
  #leg: Leg | undefined;
  #interrupt: ((error: unknown) => void) | undefined;
  #stopped = false;
  #deadline: NodeJS.Timeout | undefined;

  constructor(job: Job) {
    this.#job = job;
  }

  /** Closes whatever is half open. The pending call rejects with `reason`. */
  cancel(reason: unknown = new Error('The attempt was cancelled')): void {
    this.#stopped = true;
    this.#interrupt?.(reason);
  }

  /** Only waits for the decision, within the time limit. */
  decide(plan: Plan): Promise<Decision> {
    return this.#limited(plan, () => this.#wait(settle(plan, this.#job.target)));
  }

  run<Result>(plan: Plan, open: Open<Result>): Promise<Result> {
    return this.#limited(plan, async (limit) => {
      const decision = isDecided(plan) ? plan : await this.#wait(settle(plan, this.#job.target));
      return this.#firstReachable(decision, open, limit);
    });
  }

  async #limited<Result>(plan: Plan, work: (limit: number) => Promise<Result>): Promise<Result> {
    const { settings, target } = this.#job;
    refreshDebug();
    const isValid = canonicalHost(target.host) !== undefined;
    const shown = isValid ? authority(target) : JSON.stringify(target.host);
    try {
      if (!isValid)
        throw new ProxyError('ERR_PROXY_CONFIG', 'A proxy cannot be asked for this host; correct its name.');
      const limit = settings.timeout();
      const expire = (): void => this.cancel(this.#leg ? timedOut(this.#leg, limit) : undecided(plan, limit));
      this.#deadline = setTimeout(expire, limit);
      return await work(limit);
    } catch (error) {
      throw error instanceof ProxyError ? forTarget(error, shown) : error;
    } finally {
      clearTimeout(this.#deadline);
      this.#interrupt = this.#leg = undefined;
    }
  }

  async #firstReachable<Result>(decision: Decision, open: Open<Result>, limit: number): Promise<Result> {
    const routes = this.#failedLast(decision.routes);
    const patience = Math.min(PATIENCE, Math.ceil(limit / routes.length));
    const started = performance.now();
    for (let index = 0; ; index++) {
      const last = index === routes.length - 1;
      const leg = (this.#leg = new Leg(this.#job, routes[index] as Route, decision.reason));
      // A direct connection keeps the caller's own limits, as it does without us.
      if (last && !leg.proxy) clearTimeout(this.#deadline);
      const giveUp = (): unknown => leg.reached || this.#interrupt?.(timedOut(leg, patience));
      const timer = last ? undefined : setTimeout(giveUp, patience);
      try {
        const result = await this.#wait(open(leg, last));
        if (leg.proxy)
          reportTunnel(describeRoute(leg.route), authority(this.#job.target), performance.now() - started);
        return result;
      } catch (error) {
        leg.close();
        if (this.#stopped || leg.reached || isSettingError(error)) throw error;
        if (leg.proxy) markFailed(this.#job.settings, leg.proxy);
        if (last) throw error;
        reportError(error);
      } finally {
        clearTimeout(timer);
      }
    }
  }

  #failedLast(routes: readonly Route[]): readonly Route[] {
    if (routes.length === 1) return routes;
    const now = Date.now();
    const failed = (route: Route): boolean =>
      route.some((hop) => memoryOf(this.#job.settings, hop).failedUntil > now);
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
