import { lazy } from '../../common/lazy';
import type { ProxyServer } from '../../settings/proxy-url';
import type { RouteAttempt } from '../route-attempt';
import { type ProxyMemory, memoryOf } from '../memory';
import type { Reply } from '../reply';
import type { Negotiation } from './negotiation';

const loadNegotiation = lazy(() => require('./negotiation') as typeof import('./negotiation'));

/** A value for `Proxy-Authorization`. */
export interface Offer {
  readonly header: string;
  /** It opens a handshake, so the proxy will answer 407 and the request need not carry its body. */
  readonly opens?: boolean;
  /** It completes a handshake, and so must go on the same connection, which is then logged in. */
  readonly continues?: boolean;
}

/**
 * Logs one request in to an HTTP proxy. A login in the URL goes out as Basic at once; all that has to do
 * with challenges loads only when a proxy sends one.
 */
export class Authenticator {
  readonly #attempt: RouteAttempt;
  readonly #proxy: ProxyServer;
  readonly #method: string;
  readonly #uri: string;
  readonly #memory: ProxyMemory;
  #negotiation: Negotiation | undefined;
  #sentBasic = false;

  constructor(attempt: RouteAttempt, proxy: ProxyServer, method: string, uri: string) {
    this.#attempt = attempt;
    this.#proxy = proxy;
    this.#method = method;
    this.#uri = uri;
    this.#memory = memoryOf(attempt.params.settings, proxy);
  }

  /** What to send before any challenge: the scheme that worked last time, or the URL's login. */
  opening(): Offer | undefined | Promise<Offer | undefined> {
    if (this.#memory.auth?.chosen) return this.#negotiate().resume();
    const { login } = this.#proxy;
    this.#sentBasic = login !== undefined;
    return login && { header: login.basic() };
  }

  /** The next thing to try after a 407. Rejects with `ERR_PROXY_AUTH` when nothing is left. */
  answer(reply: Reply): Promise<Offer> {
    this.#memory.settled = this.#memory.alive = true;
    return this.#negotiate().answer(reply, this.#sentBasic);
  }

  /** The proxy answered with anything but 407. */
  passed(): void {
    this.#memory.settled = this.#memory.alive = true;
    this.#memory.failedUntil = 0;
    if (this.#negotiation) this.#negotiation.passed();
    else
      this.#attempt.params.onStep?.(
        'authentication',
        this.#sentBasic ? 'Basic, from the proxy URL' : 'none asked for',
      );
  }

  /** Must be called however the request ends. */
  finish(): void {
    this.#negotiation?.finish();
  }

  #negotiate(): Negotiation {
    const { Negotiation } = loadNegotiation();
    return (this.#negotiation ??= new Negotiation(
      this.#attempt,
      this.#proxy,
      this.#memory,
      this.#method,
      this.#uri,
    ));
  }
}
