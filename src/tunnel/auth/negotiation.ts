import { type ProxyError, messageOf } from '../../common/errors';
import type { Login } from '../../settings/login';
import type { ProxyServer } from '../../settings/proxy-url';
import type { Secret } from '../../settings/values';
import { failure } from '../failures';
import type { RouteAttempt } from '../route-attempt';
import type { ProxyMemory } from '../memory';
import type { Reply } from '../reply';
import type { Offer } from './authenticator';
import { type Challenge, parseChallenges } from './challenges';
import { Lockout, type Verdict } from './lockout';
import { type Exchange, STRONGEST_FIRST, byStrength, startExchange } from './schemes';
import { askForSecret } from './secret';

export interface AuthMemory {
  readonly lockout: Lockout;
  /** The challenge that was last met, and the names of all that came with it. */
  chosen?: { challenge: Challenge; offered: string[] };
}

interface Try {
  readonly challenge: Challenge;
  readonly exchange: Exchange;
  readonly key: string;
  /** Made from memory, not from a challenge to this request. */
  readonly remembered: boolean;
  readonly record: ((verdict: Verdict) => void) | undefined;
}

const MAX_ROUNDS = 10;

/** Answers one request's challenges: the strongest scheme first, and each secret once per scheme. */
export class Negotiation {
  readonly #attempt: RouteAttempt;
  readonly #proxy: ProxyServer;
  readonly #memory: AuthMemory;
  readonly #request: { method: string; uri: string };
  readonly #tried = new Set<string>();
  readonly #rejected = new Set<string>();
  readonly #notes = new Set<string>();
  #offered: string[] = [];
  #current: Try | undefined;
  #rounds = 0;

  constructor(attempt: RouteAttempt, proxy: ProxyServer, memory: ProxyMemory, method: string, uri: string) {
    this.#attempt = attempt;
    this.#proxy = proxy;
    this.#memory = memory.auth ??= { lockout: new Lockout() };
    this.#request = { method, uri };
  }

  /** Starts with the scheme that worked last time, which saves the first 407. */
  async resume(): Promise<Offer | undefined> {
    const { challenge, offered } = this.#memory.chosen as NonNullable<AuthMemory['chosen']>;
    this.#offered = offered;
    return this.#start([challenge], true);
  }

  async answer(reply: Reply, sentBasic: boolean): Promise<Offer> {
    const challenges = parseChallenges(reply.headers.get('proxy-authenticate') ?? []);
    if (++this.#rounds > MAX_ROUNDS) throw this.#failure();
    const current = this.#current;
    if (current) {
      const same = challenges.filter(({ scheme }) => scheme === current.challenge.scheme);
      const next = await this.#noting(current.challenge, current.exchange.next?.(same, reply.persistent));
      if (next) return next;
      this.#conclude(current, same);
    }
    if (sentBasic && this.#proxy.login) {
      this.#tried.add(keyOf('basic', this.#proxy.login));
      this.#rejected.add('Basic');
    }
    this.#offered = [...new Set(challenges.map(({ name }) => name))];
    const offer = await this.#start(challenges.sort(byStrength), false);
    if (!offer) throw this.#failure();
    return offer;
  }

  passed(): void {
    const current = this.#current;
    if (!current) return;
    this.#memory.chosen = { challenge: current.challenge, offered: this.#offered };
    this.#attempt.params.onStep?.(
      'authentication',
      `${current.challenge.name}; it offers ${this.#offered.join(', ')}`,
    );
    current.record?.('accepted');
    this.#current = undefined;
  }

  finish(): void {
    this.#current?.record?.('unknown');
    this.#current = undefined;
  }

  /** A Digest nonce that has aged is no verdict on the password, so that gets a try with the new one. */
  #conclude(current: Try, same: Challenge[]): void {
    const isStale = same.some(({ params }) => /^true$/i.test(params.get('stale') ?? ''));
    const aged = current.challenge.scheme === 'digest' && (current.remembered || isStale);
    if (aged) this.#tried.delete(current.key);
    else this.#rejected.add(current.challenge.name);
    current.record?.(aged ? 'unknown' : 'rejected');
    this.#current = undefined;
  }

  async #start(challenges: Challenge[], remembered: boolean): Promise<Offer | undefined> {
    const secret = (await askForSecret(this.#attempt, this.#proxy, this.#offered)) ?? {
      login: this.#proxy.login,
    };
    const token = secret.header?.();
    if (token !== undefined) {
      // A ready header is the user's own choice of scheme, whatever the proxy lists.
      const name = token.slice(0, token.indexOf(' '));
      const challenge = { name, scheme: name.toLowerCase(), params: new Map() };
      return this.#begin(challenge, token, remembered, secret, { first: () => ({ header: token }) });
    }
    for (const challenge of challenges) {
      const exchange = startExchange(challenge, secret.login, this.#proxy.host, this.#request);
      const key = keyOf(challenge.scheme, challenge.scheme === 'negotiate' ? undefined : secret.login);
      const offer = exchange && (await this.#begin(challenge, key, remembered, secret, exchange));
      if (offer) return offer;
    }
    return undefined;
  }

  async #begin(
    challenge: Challenge,
    key: string,
    remembered: boolean,
    secret: Secret,
    exchange: Exchange,
  ): Promise<Offer | undefined> {
    if (this.#tried.has(key)) return undefined;
    this.#tried.add(key);
    const usesPassword = secret.login !== undefined && challenge.scheme !== 'negotiate';
    const record = usesPassword ? await this.#memory.lockout.admit(key) : undefined;
    if (usesPassword && !record) {
      this.#rejected.add(challenge.name);
      this.#notes.add(
        'a rejected password is not tried again for a while, so that the account does not lock',
      );
      return undefined;
    }
    this.#current = { challenge, exchange, key, remembered, record };
    this.#attempt.assertOpen();
    const offer = await this.#noting(challenge, (async () => exchange.first())());
    if (!offer) this.finish();
    return offer;
  }

  /** A scheme that cannot be used here gives way to the next, and is named if none is left. */
  async #noting(
    challenge: Challenge,
    work: Promise<Offer | undefined> | undefined,
  ): Promise<Offer | undefined> {
    try {
      return await work;
    } catch (error) {
      this.#notes.add(`${challenge.name}: ${messageOf(error)}`);
      return undefined;
    }
  }

  #failure(): ProxyError {
    const offers = this.#offered.length > 0 ? `it offers ${this.#offered.join(', ')}` : 'it names no scheme';
    const rejected = [...this.#rejected].join(', ');
    const what = rejected ? `rejected the login (tried with ${rejected})` : 'requires a login';
    let remedy = 'Put user:password in PROXYWIDE_AUTH or in the proxy URL';
    if (rejected === 'Negotiate')
      remedy = 'Check your Kerberos ticket (kinit) and use the full host name of the proxy';
    else if (rejected)
      remedy = 'Check the user name and password, or the token; a domain user is DOMAIN\\user';
    else if (
      this.#offered.length > 0 &&
      !this.#offered.some((name) => STRONGEST_FIRST.includes(name.toLowerCase()))
    ) {
      remedy = `Return the header value, such as "${this.#offered[0]} <token>", from option "auth"`;
    }
    const notes = [...this.#notes].map((note) => `; ${note}`).join('');
    const message = `${what}: 407 Proxy Authentication Required; ${offers}${notes}`;
    return failure(this.#attempt, 'ERR_PROXY_AUTH', message, remedy, { statusCode: 407 });
  }
}

function keyOf(scheme: string, login: Login | undefined): string {
  return `${scheme} ${login?.basic()}`;
}
