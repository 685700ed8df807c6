import type { ProxyError } from '../../common/errors';
import { failure } from '../failures';
import type { RouteAttempt } from '../route-attempt';
import { RESTING } from './lockout';
import { KNOWN_SCHEMES } from './mechanisms';

/** What one request's login came to, for the error if it fails. */
export class LoginReport {
  /** The schemes that the proxy names. */
  offered: string[] = [];
  readonly #schemes = new Set<string>();
  readonly #mechanisms = new Set<string>();
  readonly #notes = new Set<string>();

  note(text: string): void {
    this.#notes.add(text);
  }

  rejected(scheme: string, mechanism: string): void {
    this.#schemes.add(scheme);
    this.#mechanisms.add(mechanism);
  }

  /** The lockout guard holds the password back from a scheme. */
  resting(scheme: string): void {
    if (this.#mechanisms.size === 0) this.#schemes.add(scheme);
    this.note(RESTING);
  }

  failure(attempt: RouteAttempt): ProxyError {
    const offers = this.offered.length > 0 ? `it offers ${this.offered.join(', ')}` : 'it names no scheme';
    const rejected = [...this.#schemes].join(', ');
    const what = rejected ? `rejected the login (tried with ${rejected})` : 'requires a login';
    const notes = [...this.#notes].map((note) => `; ${note}`).join('');
    const message = `${what}: 407 Proxy Authentication Required; ${offers}${notes}`;
    return failure(attempt, 'ERR_PROXY_AUTH', message, this.#remedy(), { statusCode: 407 });
  }

  #remedy(): string {
    const mechanisms = [...this.#mechanisms];
    if (mechanisms.join() === 'kerberos')
      return 'Check your Kerberos ticket (kinit) and use the full host name of the proxy';
    if (mechanisms.some((name) => name.startsWith('sign-on')))
      return 'It did not take the logged-on Windows user; log on anew, or put DOMAIN\\user:password in PROXYWIDE_AUTH';
    if (this.#schemes.size > 0)
      return 'Check the user name and password, or the token, and that this site is allowed; a domain user is DOMAIN\\user';
    if (this.offered.length > 0 && !this.offered.some((name) => KNOWN_SCHEMES.includes(name.toLowerCase())))
      return `Return the header value, such as "${this.offered[0]} <token>", from option "auth"`;
    return 'Put user:password in PROXYWIDE_AUTH or in the proxy URL';
  }
}
