import type { RouteAttempt } from '../tunnel/route-attempt';
import type { RequestLine } from './challenges';
import type { LockoutGuard, Permit } from './lockout';

/** One HTTP request's dealings with the lockout guard. It holds one permit at a time. */
export class GuardedRequest {
  readonly #attempt: RouteAttempt;
  readonly #request: RequestLine;
  readonly #disconnect: () => void;
  #held: { guard: LockoutGuard; permit: Permit } | undefined;
  #isFinished = false;

  /** `disconnect` gives up the request's connection to the proxy. */
  constructor(attempt: RouteAttempt, request: RequestLine, disconnect: () => void) {
    this.#attempt = attempt;
    this.#request = request;
    this.#disconnect = disconnect;
  }

  /** Whether the password may go out, or a promise after which to ask again. Gives up any earlier permit. */
  ask(guard: LockoutGuard | undefined, challenged: boolean, isRetry = false): boolean | Promise<void> {
    this.release();
    if (this.#isFinished) throw new Error('The request was abandoned');
    this.#attempt.assertOpen();
    if (!guard) return true;
    const { method, uri: url } = this.#request;
    const permit = guard.admit({
      site: method === 'CONNECT' ? url : authorityIn(url),
      url,
      challenged,
      isRetry,
    });
    if (permit instanceof Promise) {
      // A proxy may have few places, and the request that tries the login may need a new one.
      // A client that logs in by itself may yet be given this connection's 407.
      if (guard.hasChallengedTrial && !this.#attempt.params.clientLogsInTo) this.#disconnect();
      this.#attempt.waitingFor = 'did not answer the request that was trying the login';
      return this.#attempt.locally(permit);
    }
    this.#held = permit && { guard, permit };
    return permit !== undefined;
  }

  /** The next round of the handshake is about to go out. */
  sending(): void {
    this.#held?.guard.sending(this.#held.permit);
  }

  /** `provenBy` names the mechanism, if the proxy is known to have checked the password. */
  passed(provenBy: string | undefined): void {
    if (!this.#held) return;
    const { guard, permit } = this.#held;
    guard.passed(permit, provenBy !== undefined);
    if (provenBy !== undefined) guard.worksBy = provenBy;
    this.release();
  }

  /** The permit is kept after this, so that others wait while the request tries another way. */
  refused(): void {
    this.#held?.guard.refused(this.#held.permit);
  }

  release(): void {
    this.#held?.guard.release(this.#held.permit);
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
