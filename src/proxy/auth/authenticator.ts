import { lazy } from '../../common/lazy';
import type { Login } from '../../settings/login';
import type { ProxyServer } from '../../settings/proxy-server';
import type { ResponseHead } from '../http1/head';
import { type ProxyMemory, guardFor, loadLockout, memoryOf } from '../tunnel/memory';
import type { RouteAttempt } from '../tunnel/route-attempt';
import type { Offer, RequestLine } from './challenges';
import { GuardedRequest, type LockoutGuard } from './lockout';
import { Negotiation } from './negotiation';

export type { Offer };

const loadNegotiation = lazy(() => require('./negotiation') as typeof import('./negotiation'));

/**
 * Logs one request in to an HTTP proxy. Basic that needs no challenge is dealt with here, and synchronously in
 * steady traffic; all that has to do with challenges loads only when a proxy sends one.
 */
export class Authenticator {
  readonly #attempt: RouteAttempt;
  readonly #proxy: ProxyServer;
  readonly #request: RequestLine;
  readonly #memory: ProxyMemory;
  readonly #disconnect: () => void;
  #guarded: GuardedRequest | undefined;
  #negotiation: Negotiation | undefined;
  /** The login that went out as Basic before any challenge. */
  #sentBasic: Login | undefined;

  /** `disconnect` gives up the request's connection while it waits for another's login. The caller then dials anew. */
  constructor(attempt: RouteAttempt, proxy: ProxyServer, request: RequestLine, disconnect: () => void) {
    this.#attempt = attempt;
    this.#proxy = proxy;
    this.#request = request;
    this.#memory = memoryOf(attempt.params.settings, proxy);
    this.#disconnect = disconnect;
  }

  /** What to send before any challenge: the scheme that worked last time, or the URL's login. */
  opening(): Offer | undefined | Promise<Offer | undefined> {
    const chosen = this.#memory.auth?.chosen;
    if (!chosen) return this.#offerBasic(this.#proxy.login);
    const auth = this.#attempt.params.settings.auth(this.#proxy);
    const isFixedLogin = typeof auth !== 'function' && !auth?.header;
    if (chosen.mechanism === 'basic' && isFixedLogin && !this.#proxy.isDiscovered)
      return this.#offerBasic(auth ? auth.login : this.#proxy.login);
    return this.#negotiate().resume(chosen);
  }

  /** The next thing to try after a 407. Rejects with `ERR_PROXY_AUTH` when nothing is left. */
  answer(reply: ResponseHead): Promise<Offer> {
    this.#memory.lastRequest = 'answered';
    const sentBasic = this.#sentBasic;
    this.#sentBasic = undefined;
    return this.#negotiate().answer(reply, sentBasic);
  }

  /** The proxy answered with anything but 407. */
  passed(): void {
    this.#memory.lastRequest = 'answered';
    this.#memory.demotion = undefined;
    if (this.#negotiation) return this.#negotiation.passed();
    this.#guarded?.passed(undefined);
    const basic = this.#sentBasic === this.#proxy.login ? 'Basic, from the proxy URL' : 'Basic';
    this.#attempt.params.onStep?.('authentication', this.#sentBasic ? basic : 'none asked for');
  }

  /** Must be called however the request ends. */
  finish(): void {
    this.#negotiation?.finish();
    this.#guarded?.finish();
  }

  #offerBasic(login: Login | undefined): Offer | undefined | Promise<Offer | undefined> {
    if (!login || this.#memory.accounts.hasTakenStrongScheme) return undefined;
    const guard = guardFor(this.#attempt.params.settings, this.#proxy, login.basic());
    return !guard || this.#guardedRequest().tryAcquire(guard)
      ? this.#sendBasic(login)
      : this.#offerInTurn(login, guard);
  }

  async #offerInTurn(login: Login, guard: LockoutGuard): Promise<Offer | undefined> {
    const chosen = this.#memory.auth?.chosen;
    const isAllowed = await this.#guardedRequest().acquire(guard, false);
    if (this.#memory.auth?.chosen === chosen) return isAllowed ? this.#sendBasic(login) : undefined;
    // The request that we waited for may have found another scheme.
    this.#guarded?.release();
    return this.opening();
  }

  #sendBasic(login: Login): Offer {
    this.#sentBasic = login;
    return { header: login.basic() };
  }

  #guardedRequest(): GuardedRequest {
    const { GuardedRequest } = loadLockout();
    return (this.#guarded ??= new GuardedRequest(this.#attempt, this.#request, this.#disconnect));
  }

  #negotiate(): Negotiation {
    const { Negotiation } = loadNegotiation();
    this.#negotiation ??= new Negotiation(this.#attempt, this.#proxy, this.#request, this.#guardedRequest());
    return this.#negotiation;
  }
}
