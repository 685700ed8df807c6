import { lazy } from '../../common/lazy';
import { now } from '../../common/timers';
import type { ProxyServer } from '../../settings/proxy-url';
import type { RouteAttempt } from '../route-attempt';
import type { LockoutGuard } from './lockout/guard';
import type { LoginCheck, Turn } from './lockout/use';
import type { Handshake, RequestLine } from './offer';

const loadCheck = lazy(() => require('./check') as typeof import('./check'));

/** A password that a request would like to send. */
export interface Wish {
  readonly guard: LockoutGuard;
  readonly challenged: boolean;
  readonly isFallback: boolean;
  /** Starts a handshake with the same password for another request. */
  readonly start: (request: RequestLine) => Handshake;
}

/** One HTTP request's dealings with the lockout guard. It holds one turn at a time. */
export class Pass {
  readonly #attempt: RouteAttempt;
  readonly #proxy: ProxyServer;
  readonly #request: RequestLine;
  #held: { guard: LockoutGuard; turn: Turn } | undefined;
  #isFinished = false;

  constructor(attempt: RouteAttempt, proxy: ProxyServer, request: RequestLine) {
    this.#attempt = attempt;
    this.#proxy = proxy;
    this.#request = request;
  }

  /** Whether the password may go out, or a promise after which to ask again. Gives up any earlier turn. */
  ask({ guard, challenged, isFallback, start }: Wish): boolean | Promise<void> {
    this.release();
    if (this.#isFinished) throw new Error('The request was abandoned');
    this.#attempt.assertOpen();
    const { method, uri } = this.#request;
    const site = method === 'CONNECT' ? uri : authorityIn(uri);
    const startCheck = (): LoginCheck | undefined =>
      loadCheck().checkLogin(this.#attempt, this.#proxy, start);
    const turn = guard.admit({ site, resource: uri, challenged, startCheck }, isFallback);
    if (turn instanceof Promise) {
      this.#attempt.waitingFor = 'did not answer the request that was trying the login';
      return turn;
    }
    this.#held = turn && { guard, turn };
    return turn !== undefined;
  }

  /** The next round of the handshake is about to go out. */
  sending(): void {
    if (this.#held) this.#held.turn.sentAt = now();
  }

  /** `provenBy` names the mechanism, if the proxy is known to have checked the password. */
  passed(provenBy: string | undefined): void {
    if (!this.#held) return;
    const { guard, turn } = this.#held;
    guard.passed(turn, provenBy !== undefined);
    if (provenBy !== undefined) guard.worksBy = provenBy;
    this.release();
  }

  /** The turn is kept after this and {@link doubted}, so that others wait while the request tries another way. */
  refused(): void {
    this.#held?.guard.refused(this.#held.turn);
  }

  doubted(mayCount: boolean): void {
    this.#held?.guard.doubted(this.#held.turn, mayCount);
  }

  release(): void {
    this.#held?.guard.release(this.#held.turn);
    this.#held = undefined;
  }

  finish(): void {
    this.#isFinished = true;
    this.release();
  }
}

function authorityIn(url: string): string {
  const start = url.indexOf('//') + 2;
  const end = url.indexOf('/', start);
  return url.slice(start, end === -1 ? undefined : end);
}
