import { lazy } from '../../common/lazy';
import { type ProxyServer, authority } from '../../settings/host';
import type { Login } from '../../settings/login';
import type { ResponseHead } from '../http1/head';
import { type ProxyMemory, guardFor, memoryOf } from '../tunnel/memory';
import type { Hop, RouteAttempt } from '../tunnel/route-attempt';
import type { Offer, RequestLine } from './challenges';
import type { LockoutGuard, LoginRequest, Permit } from './lockout';
import type { Negotiation, Requester } from './negotiation';

const loadNegotiation = lazy(() => require('./negotiation') as typeof import('./negotiation'));

/**
 * Logs one request in to an HTTP proxy. Basic that needs no challenge is dealt with here, and synchronously in
 * steady traffic; all that has to do with challenges loads only when a proxy sends one.
 */
export class Authenticator implements Requester {
  readonly attempt: RouteAttempt;
  readonly proxy: ProxyServer;
  readonly request: RequestLine;
  readonly memory: ProxyMemory;
  /** The lockout guard's leave to send the password. It is kept after a refusal, so that others wait for the next try. */
  permit: Permit | undefined;
  readonly #disconnect: () => void;
  #isFinished = false;
  #negotiation: Negotiation | undefined;
  /** The login that went out as Basic before any challenge. */
  #sentBasic: Login | undefined;

  /** `disconnect` gives up the request's connection while it waits for another's login. The caller then dials anew. */
  constructor({ attempt, proxy }: Hop, request: RequestLine, disconnect: () => void) {
    this.attempt = attempt;
    this.proxy = proxy;
    this.request = request;
    this.memory = memoryOf(attempt.params.settings, proxy);
    this.#disconnect = disconnect;
  }

  /** What to send before any challenge: the scheme that worked last time, or the URL's login. */
  opening(): Offer | undefined | Promise<Offer | undefined> {
    const chosen = this.memory.auth?.chosen;
    if (!chosen) return this.#offerBasic(this.proxy.login);
    const auth = this.attempt.params.settings.auth(this.proxy);
    const isFixedLogin = typeof auth !== 'function' && !auth?.header;
    if (chosen.mechanism === 'basic' && isFixedLogin && !this.proxy.isDiscovered)
      return this.#offerBasic(auth ? auth.login : this.proxy.login);
    return this.#negotiate().resume(chosen);
  }

  /** The next thing to try after a 407. Rejects with `ERR_PROXY_AUTH` when nothing is left. */
  answer(reply: ResponseHead): Promise<Offer> {
    this.memory.lastRequest = 'answered';
    const sentBasic = this.#sentBasic;
    this.#sentBasic = undefined;
    return this.#negotiate().answer(reply, sentBasic);
  }

  /** The proxy answered with anything but 407. */
  passed(): void {
    this.memory.lastRequest = 'answered';
    this.memory.demotion = undefined;
    const provenBy = this.#negotiation?.passed();
    this.permit?.guard.passed(this.permit, provenBy);
    this.release();
    if (this.#negotiation) return;
    const basic = this.#sentBasic === this.proxy.login ? 'Basic, from the proxy URL' : 'Basic';
    this.attempt.params.onStep?.('authentication', this.#sentBasic ? basic : 'none asked for');
  }

  /** Must be called however the request ends. */
  finish(): void {
    this.#negotiation?.finish();
    this.#isFinished = true;
    this.release();
  }

  /** Waits for the guard's word on whether the password may go out. Gives up any earlier permit. */
  async acquire(guard: LockoutGuard, challenged: boolean, isRetry = false): Promise<boolean> {
    const { attempt } = this;
    this.release();
    const onWait = (): void => {
      this.#assertOpen();
      // A proxy may have few places, and the request that tries the login may need a new one.
      // A client that logs in by itself may yet be given this connection's 407.
      if (guard.hasChallengedTrial && !attempt.params.clientLogsInTo) this.#disconnect();
      attempt.waitingFor = 'did not answer the request that was trying the login';
    };
    this.permit = await attempt.locally(guard.acquire(this.#describe(challenged, isRetry), onWait));
    this.#assertOpen();
    return this.permit !== undefined;
  }

  release(): void {
    this.permit?.guard.release(this.permit);
    this.permit = undefined;
  }

  #offerBasic(login: Login | undefined): Offer | undefined | Promise<Offer | undefined> {
    if (!login || this.memory.accounts.hasTakenStrongScheme) return undefined;
    const guard = guardFor(this.attempt.params.settings, this.proxy, login.basic());
    this.permit = guard?.tryAcquire(this.#describe(false, false));
    return !guard || this.permit ? this.#sendBasic(login) : this.#offerInTurn(login, guard);
  }

  async #offerInTurn(login: Login, guard: LockoutGuard): Promise<Offer | undefined> {
    const chosen = this.memory.auth?.chosen;
    const isAllowed = await this.acquire(guard, false);
    if (this.memory.auth?.chosen === chosen) return isAllowed ? this.#sendBasic(login) : undefined;
    // The request that we waited for may have found another scheme.
    this.release();
    return this.opening();
  }

  #sendBasic(login: Login): Offer {
    this.#sentBasic = login;
    return { header: login.basic() };
  }

  #describe(challenged: boolean, isRetry: boolean): LoginRequest {
    const { method, uri: url } = this.request;
    const isForwarded = method !== 'CONNECT';
    const site = isForwarded ? authority(this.attempt.params.target) : url;
    return { site, url, isForwarded, challenged, isRetry };
  }

  #assertOpen(): void {
    if (!this.#isFinished) return this.attempt.assertOpen();
    this.release();
    throw new Error('The request was abandoned');
  }

  #negotiate(): Negotiation {
    return (this.#negotiation ??= new (loadNegotiation().Negotiation)(this));
  }
}
