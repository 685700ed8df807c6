import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { ProxyError, codeOf, forTarget, isLocalShortage, messageOf } from '../../common/errors';
import { refreshDebug, reportError, reportTunnel, warnOnce } from '../../common/events';
import { isLookupPending } from '../../common/lookup';
import { monotonicNow, now } from '../../common/timers';
import {
  type Decision,
  type Routing,
  announce,
  connectionReports,
  isDecided,
  undecided,
} from '../../routing/decision';
import type { Config } from '../../settings/config';
import { type ProxyServer, type Route, authority, canonicalHost, describeRoute } from '../../settings/host';
import { memoryOf } from './memory';
import { tunnelAlong } from './route';
import { type ConnectParams, RouteAttempt } from './route-attempt';

/** How long a proxy gets to show that it is there, while other routes remain. */
const FAILOVER_MS = 5000;

/** Opens a connection along one route. `hasSpareProxy` says that silence would move it on to another proxy. */
type Open<Result> = (attempt: RouteAttempt, hasSpareProxy: boolean) => Promise<Result>;

/** One set-up from start to finish: the decision, failover between its routes, the time limit and cancelling. */
export class ConnectionSetup {
  /** The latest try of a route. */
  attempt: RouteAttempt | undefined;
  readonly #params: ConnectParams;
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
    return this.#limited(routing, (decision) => decision);
  }

  tunnel(routing: Routing): Promise<Socket> {
    return this.run(routing, tunnelAlong);
  }

  run<Result>(routing: Routing, open: Open<Result>): Promise<Result> {
    return this.#limited(routing, (decision, limit) => this.#firstReachable(decision, open, limit));
  }

  /** Waits for the decision and then for `proceed`, both within the time limit, and reports a failure. */
  async #limited<Result>(
    routing: Routing,
    proceed: (decision: Decision, limit: number) => Result | Promise<Result>,
  ): Promise<Result> {
    const { settings, target, signal } = this.#params;
    const abort = (): void => this.cancel(signal?.reason);
    signal?.throwIfAborted();
    signal?.addEventListener('abort', abort);
    refreshDebug();
    const isValid = canonicalHost(target.host) !== undefined;
    try {
      if (!isValid)
        throw new ProxyError('ERR_PROXY_CONFIG', 'A proxy cannot be asked for this host; correct its name.');
      const limit = settings.timeout();
      // The limit spans `decide()` and `run()`. It stands still while a PAC script waits in the DNS queue, or a function for a login.
      this.#deadline = new Deadline(
        this.#deadline?.leftMs ?? limit,
        () => this.cancel(this.#lateness(routing, limit)),
        () => this.attempt?.isWaitingForProgram ?? isLookupPending(),
      );
      const decision = isDecided(routing) ? routing : await this.#wait(routing.resolve(target));
      if (!isDecided(routing) && !routing.quiet) announce(target, decision);
      return await proceed(decision, limit);
    } catch (cause) {
      const shown = isValid ? authority(target) : JSON.stringify(target.host);
      const error = cause instanceof ProxyError ? forTarget(cause, shown) : cause;
      this.#report(shown, error as Error);
      throw error;
    } finally {
      signal?.removeEventListener('abort', abort);
      this.#deadline?.clear();
      this.#interrupt = undefined;
    }
  }

  async #firstReachable<Result>(decision: Decision, open: Open<Result>, limit: number): Promise<Result> {
    const { guard, target } = this.#params;
    const { routes, reason } = decision;
    const failover = routes.length > 1 ? new Failover(this.#params.settings, decision) : undefined;
    const shareMs = Math.min(FAILOVER_MS, Math.ceil(limit / routes.length));
    for (;;) {
      const route = failover?.next() ?? (routes[0] as Route);
      const attempt = (this.attempt = new RouteAttempt(this.#params, route, reason));
      if (guard && attempt.proxy) await this.#wait(guard.screen(target));
      let share: Deadline | undefined;
      if (failover?.hasUntried) {
        const onSilence = (): void => {
          if (failover.leavesSilent(attempt)) this.#interrupt?.(attempt.timedOut(shareMs));
        };
        share = new Deadline(shareMs, onSilence, () => attempt.isWaitingLocally);
      } else if (!attempt.proxy) {
        // A direct connection keeps the caller's own limits, as it does without us.
        this.#deadline?.clear();
      }
      try {
        const result = await this.#wait(open(attempt, failover?.hasUntriedProxy === true));
        failover?.succeeded(attempt);
        this.#report(authority(target));
        return result;
      } catch (error) {
        attempt.close();
        if (this.#stopped || !failover?.goesOnAfter(attempt, error)) throw error;
      } finally {
        share?.clear();
      }
    }
  }

  /** Reports how the set-up has ended. */
  #report(target: string, error?: Error): void {
    const { settings } = this.#params;
    const attempt = this.attempt;
    const route = attempt ? describeRoute(attempt.route) : 'none';
    const duration = monotonicNow() - this.#startedAt;
    if (attempt?.proxy && !error) reportTunnel({ proxy: route, target, duration }, attempt.reply);
    const reason = attempt?.reason ?? 'no route was chosen';
    connectionReports(settings)?.reportConnection(settings, { target, route, reason, duration, error });
  }

  #lateness(routing: Routing, limit: number): Error {
    if (!this.attempt) return undecided(routing, limit);
    if (!this.#params.guard?.isLookingUp) return this.attempt.timedOut(limit);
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

const DEMOTION_MS = 5 * 60_000;

/**
 * Takes one connection through a list of routes. A proxy that is down lets it go on to any later route. One that
 * has accepted the connection is there, so its silence may lead to another proxy but never to `direct`, and its
 * answer is final.
 */
class Failover {
  readonly #settings: Config;
  readonly #reason: string;
  #untried: Route[];
  /** The routes that were left for their silence. Each gets a second try if all the others fail. */
  readonly #silent: Route[] = [];
  readonly #passedOver: { proxy: ProxyServer; isDown: boolean; error: unknown }[] = [];

  constructor(settings: Config, { routes, reason }: Decision) {
    this.#settings = settings;
    this.#reason = reason;
    this.#untried = this.#demotedLast(routes);
  }

  get hasUntried(): boolean {
    return this.#untried.length > 0;
  }

  get hasUntriedProxy(): boolean {
    return this.#untried.some(isProxied);
  }

  next(): Route {
    const route = (this.#untried.shift() ?? this.#silent.shift()) as Route;
    const [first] = this.#passedOver;
    if (first && !isProxied(route)) {
      const message = `Requests go direct, as ${this.#reason} allows when its proxy is down. ${messageOf(first.error)}`;
      warnOnce('WARN_PROXY_DIRECT', message, `direct in place of ${first.proxy.label}`);
    }
    return route;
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
      const memory = memoryOf(this.#settings, proxy);
      memory.demotion = { until: now() + DEMOTION_MS, isDown };
      memory.lastRequest = undefined;
    }
  }

  /** Whether the proxy has accepted this connection, or another meanwhile, as one with a full backlog does. */
  #isThere({ proxy, progress, startedAt }: RouteAttempt): boolean {
    if (!proxy) return false;
    return progress !== 'dialling' || memoryOf(this.#settings, proxy).acceptedAt > startedAt;
  }

  /** Orders the routes: a proxy that was down goes last, and one that was silent after the others but before `direct`. */
  #demotedLast(routes: readonly Route[]): Route[] {
    const directAt = routes.findIndex((route) => !isProxied(route));
    const rank = (route: Route): number => {
      const demotion = route
        .map((hop) => memoryOf(this.#settings, hop).demotion)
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
