import { Deadline } from '../../common/deadline';
import { ProxyError, forTarget } from '../../common/errors';
import { refreshDebug, reportTunnel } from '../../common/events';
import { isLookupPending } from '../../common/lookup';
import { monotonicNow } from '../../common/timers';
import {
  type Decision,
  type Routing,
  connectionReports,
  isDecided,
  settle,
  undecided,
} from '../../routing/decision';
import { authority, canonicalHost } from '../../settings/host';
import { describeRoute } from '../../settings/proxy-server';
import { Failover } from './failover';
import { timedOut } from './failures';
import type { ConnectParams, RouteAttempt } from './route-attempt';

/** How long a proxy gets to show that it is there, while other routes remain. */
const FAILOVER_MS = 5000;

/** Opens a connection along one route. `hasSpareProxy` says that silence would move it on to another proxy. */
type Open<Result> = (attempt: RouteAttempt, hasSpareProxy: boolean) => Promise<Result>;

/** One set-up from start to finish: the decision, failover between its routes, the time limit and cancelling. */
export class ConnectionSetup {
  readonly #params: ConnectParams;
  #attempt: RouteAttempt | undefined;
  #interrupt: ((error: unknown) => void) | undefined;
  #stopped = false;
  #deadline: Deadline | undefined;
  readonly #startedAt = monotonicNow();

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
      // The limit spans `decide()` and `run()`. It stands still while a PAC script waits in the DNS queue, or a function for a login.
      this.#deadline = new Deadline(
        this.#deadline?.leftMs ?? limit,
        () => this.cancel(this.#lateness(routing, limit)),
        () => this.#attempt?.isWaitingForProgram ?? isLookupPending(),
      );
      return await work(limit);
    } catch (cause) {
      const error = cause instanceof ProxyError ? forTarget(cause, shown) : cause;
      this.#report(shown, error);
      throw error;
    } finally {
      this.#deadline?.clear();
      this.#interrupt = this.#attempt = undefined;
    }
  }

  async #firstReachable<Result>(decision: Decision, open: Open<Result>, limit: number): Promise<Result> {
    const { guard, target } = this.#params;
    const failover = new Failover(this.#params, decision);
    const shareMs = Math.min(FAILOVER_MS, Math.ceil(limit / decision.routes.length));
    for (;;) {
      const attempt = (this.#attempt = failover.next());
      if (guard && attempt.proxy) await this.#wait(guard.screen(target));
      // A direct connection keeps the caller's own limits, as it does without us.
      if (!failover.hasUntried && !attempt.proxy) this.#deadline?.clear();
      const onSilence = (): void => {
        if (failover.leavesSilent(attempt)) this.#interrupt?.(timedOut(attempt, shareMs));
      };
      const share = failover.hasUntried
        ? new Deadline(shareMs, onSilence, () => attempt.isWaitingLocally)
        : undefined;
      try {
        const result = await this.#wait(open(attempt, failover.hasUntriedProxy));
        failover.succeeded(attempt);
        this.#report(authority(target));
        return result;
      } catch (error) {
        attempt.close();
        if (this.#stopped || !failover.goesOnAfter(attempt, error)) throw error;
      } finally {
        share?.clear();
      }
    }
  }

  /** Reports how the set-up has ended. */
  #report(target: string, error?: unknown): void {
    const { settings } = this.#params;
    const attempt = this.#attempt;
    const route = attempt ? describeRoute(attempt.route) : 'none';
    const duration = monotonicNow() - this.#startedAt;
    if (attempt?.proxy && !error) reportTunnel({ proxy: route, target, duration }, attempt.reply);
    const reason = attempt?.reason ?? 'no route was chosen';
    connectionReports(settings)?.reportConnection(settings, {
      target,
      route,
      reason,
      duration,
      error: error as Error,
    });
  }

  #lateness(routing: Routing, limit: number): Error {
    if (!this.#attempt) return undecided(routing, limit);
    if (!this.#params.guard?.isLookingUp) return timedOut(this.#attempt, limit);
    const message = `The program checks addresses, and its look-up gave no answer in ${limit} ms. Check this machine's DNS, or raise PROXYWIDE_TIMEOUT.`;
    return new ProxyError('ETIMEDOUT', message);
  }

  #wait<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#interrupt = reject;
      work.then(resolve, reject);
      if (this.#stopped) reject(new Error('The attempt was cancelled'));
    });
  }
}
