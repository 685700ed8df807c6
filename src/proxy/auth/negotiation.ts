import { type ProxyError, messageOf } from '../../common/errors';
import { type Login, parseBasic } from '../../settings/login';
import type { Secret } from '../../settings/secrets';
import type { ResponseHead } from '../http1/head';
import { type LastLogin, type ProxyMemory, guardFor } from '../tunnel/memory';
import { CHECK_TICKET, type Hop } from '../tunnel/route-attempt';
import {
  type Challenge,
  type Handshake,
  type Offer,
  type RequestLine,
  bareChallenge,
  canAnswer,
  digestHeader,
  parseChallenges,
} from './challenges';
import { type LockoutGuard, type Permit, RESTING } from './lockout';
import { ntlmHandshake, spnegoHandshake } from './ntlm';
import { NOT_TO_STRANGER, askForSecret, describeSource, isRefused, noteVerdict } from './secret';
import { couldSignOn, kerberosHandshake, signOnHandshake } from './system-login';

/** One way to answer a challenge. A scheme may have several: Negotiate carries Kerberos or NTLM. */
interface Mechanism {
  readonly name: string;
  readonly challenge: Challenge;
  /** It does nothing until it is asked for its first offer. */
  readonly handshake: Handshake;
  /** Names the password that a refusal would count against. Undefined for tickets and tokens. */
  readonly account: string | undefined;
}

/** The request that logs in, and its dealings with the lockout guard. */
export interface Requester extends Hop {
  readonly request: RequestLine;
  readonly memory: ProxyMemory;
  readonly permit: Permit | undefined;
  acquire(guard: LockoutGuard, challenged: boolean, isRetry: boolean): Promise<boolean>;
  release(): void;
}

/** A handshake that is under way. */
interface Try {
  readonly mechanism: Mechanism;
  /** It answers a challenge to this request, and not one from memory. */
  readonly challenged: boolean;
  /** What has gone out so far. */
  readonly offers: Offer[];
}

const MAX_ROUNDS = 12;
/** The schemes that do not show the proxy the password. */
const STRONG_SCHEMES = ['negotiate', 'ntlm', 'digest'];
const KNOWN_SCHEMES = [...STRONG_SCHEMES, 'basic'];

/** Answers one request's challenges: the strongest mechanism first, and each secret once per mechanism. */
export class Negotiation {
  readonly #auth: Requester;
  readonly #report = new LoginReport();
  /** The keys of the mechanisms that have had their turn. */
  readonly #tried = new Set<string>();
  /** The accounts that have been refused to this request. */
  readonly #refused = new Set<string | undefined>();
  #current: Try | undefined;
  /** The secret that the current try was made with. */
  #lastSecret: Secret | undefined;
  #wasRefusedWhenGiven = false;
  #rounds = 0;

  constructor(auth: Requester) {
    this.#auth = auth;
    auth.memory.auth ??= { chosen: undefined };
  }

  /** Starts with the mechanism that worked last time, which saves the first 407. */
  resume({ mechanism, challenge, offered }: LastLogin): Promise<Offer | undefined> {
    this.#report.offered = offered;
    return this.#startFirst([challenge], mechanism);
  }

  /** `sentBasic` is the login that the request carried as Basic, unasked. */
  async answer(reply: ResponseHead, sentBasic: Login | undefined): Promise<Offer> {
    const challenges = parseChallenges(reply.values('proxy-authenticate'));
    if (sentBasic)
      this.#conclude({ mechanism: basicWith(sentBasic), challenged: false, offers: [] }, challenges);
    const current = this.#current;
    const next = current && (await this.#advance(current, challenges, reply.persistentWithProxy));
    if (current && !next) this.#conclude(current, challenges);
    if (++this.#rounds > MAX_ROUNDS) throw this.#report.failure(this.#auth);
    if (next) return next;

    this.#report.offered = [...new Set(challenges.map(({ name }) => name))];
    // A proxy that names no scheme can only have meant the one in which a URL's login is sent.
    if (challenges.length === 0 && this.#auth.proxy.login) challenges.push(bareChallenge('Basic'));
    do {
      const offer = await this.#startFirst(challenges);
      if (offer) return offer;
    } while (this.#isOutdated());
    throw this.#report.failure(this.#auth);
  }

  /** Returns the name of the mechanism, if the proxy is known to have checked the password by it. */
  passed(): string | undefined {
    const { attempt, memory } = this.#auth;
    if (!this.#current) return void attempt.params.onStep?.('authentication', 'none asked for');
    const { mechanism, challenged, offers } = this.#current;
    const { name, challenge } = mechanism;
    const { offered } = this.#report;
    noteVerdict(this.#lastSecret, false);
    this.finish();
    attempt.params.onStep?.('authentication', `${challenge.name}; it offers ${offered.join(', ')}`);
    if (offers.at(-1)?.opens || (!challenged && offers.length <= 1)) return undefined;
    memory.auth = { chosen: { mechanism: name, challenge, offered, legs: offers.length } };
    if (STRONG_SCHEMES.includes(challenge.scheme)) memory.accounts.hasTakenStrongScheme = true;
    return name;
  }

  /** Ends the handshake, which frees what the system holds for it. */
  finish(): void {
    void this.#current?.mechanism.handshake.return();
    this.#current = undefined;
  }

  /** The first offer of the strongest mechanism that is left, or of the `remembered` one if there was no challenge. */
  async #startFirst(challenges: Challenge[], remembered?: string): Promise<Offer | undefined> {
    const { attempt, proxy } = this.#auth;
    this.#lastSecret = await askForSecret(this.#auth, this.#report.offered);
    attempt.login = this.#lastSecret?.login;
    this.#wasRefusedWhenGiven = isRefused(this.#lastSecret);
    const secret = this.#lastSecret ?? { login: proxy.login };
    const challenged = remembered === undefined;
    const all = mechanismsFor(challenges, secret, this.#auth);
    const mechanisms = challenged ? all : all.filter(({ name }) => name === remembered || name === 'header');
    for (const mechanism of mechanisms) {
      const key = this.#keyOf(mechanism);
      if (this.#tried.has(key) || !(await this.#mayUse(mechanism, mechanisms, challenged))) continue;
      attempt.assertOpen();
      this.#tried.add(key);
      this.#current = { mechanism, challenged, offers: [] };
      const offer = await this.#advance(this.#current, [], true);
      if (offer) return offer;
    }
    this.#auth.release();
    return undefined;
  }

  /** Tells a mechanism with the present secret from others. */
  #keyOf({ name, account }: Mechanism): string {
    return `${name} ${account ?? this.#lastSecret?.header?.()}`;
  }

  /** The handshake's next offer. Undefined if it has ended, or cannot go on, for a reason that the error will name. */
  async #advance(current: Try, challenges: Challenge[], isConnected: boolean): Promise<Offer | undefined> {
    const { challenge, handshake } = current.mechanism;
    const withToken = challenges.find(({ scheme, token }) => scheme === challenge.scheme && token);
    try {
      const { value: offer } = await handshake.next(withToken?.token);
      if (offer) {
        if (!isConnected)
          throw new Error('it closed the connection in mid-handshake; it must allow keep-alive');
        current.offers.push(offer);
        this.#auth.permit?.guard.sending(this.#auth.permit);
        return offer;
      }
    } catch (error) {
      this.#report.notes.add(`${challenge.name}: ${messageOf(error)}`);
    }
    this.finish();
    return undefined;
  }

  /** Works out what a final 407 says of the password. */
  #conclude({ mechanism, challenged, offers }: Try, challenges: Challenge[]): void {
    const { scheme, name, params } = mechanism.challenge;
    const same = challenges.filter((each) => each.scheme === scheme);
    const isDigest = scheme === 'digest';
    const isStale = isDigest && same.some((each) => /^true$/i.test(each.params.get('stale') ?? ''));
    // Not every proxy says that a nonce has aged, so one from memory gets a second try with the new one.
    const hasNewNonce = same.every((each) => each.params.get('nonce') !== params.get('nonce'));
    const mayBeStale = isDigest && !challenged && hasNewNonce;
    if (isStale || mayBeStale) {
      this.#tried.delete(this.#keyOf(mechanism));
    } else {
      // Basic that went out unasked is not there yet.
      this.#tried.add(this.#keyOf(mechanism));
      this.#report.schemes.add(name);
      this.#report.mechanisms.add(mechanism.name);
    }
    // Neither the first message of a handshake nor a scheme that is not offered makes a bad login.
    const isNotOffered = challenges.length > 0 && same.length === 0;
    if (isStale || offers.at(-1)?.opens || (isNotOffered && !challenged && offers.length <= 1)) return;
    this.#refused.add(mechanism.account);
    this.#auth.permit?.guard.refused(this.#auth.permit);
    if (mechanism.name !== 'kerberos' && !mayBeStale) noteVerdict(this.#lastSecret, true);
    if (mechanism.name === 'bare ntlm') this.#tried.add(`ntlm in spnego ${mechanism.account}`);
  }

  /** Waits, if need be, for the lockout guard's leave. What other requests learn meanwhile counts. */
  async #mayUse(mechanism: Mechanism, all: Mechanism[], challenged: boolean): Promise<boolean> {
    const { account, challenge } = mechanism;
    const { attempt, proxy } = this.#auth;
    const guard = account === undefined ? undefined : guardFor(attempt.params.settings, proxy, account);
    if (!this.#suits(mechanism, all, guard)) return false;
    if (!guard) {
      this.#auth.release();
      return true;
    }
    const isAllowed = await this.#auth.acquire(guard, challenged, this.#refused.has(account));
    if (!this.#suits(mechanism, all, guard)) return false;
    if (!isAllowed && challenged) {
      if (this.#report.mechanisms.size === 0) this.#report.schemes.add(challenge.name);
      this.#report.notes.add(RESTING);
    }
    return isAllowed;
  }

  /** Whether a mechanism is safe and worth a try, by what is known now. */
  #suits({ account, challenge, name }: Mechanism, all: Mechanism[], guard?: LockoutGuard): boolean {
    const isFromUrl = account !== undefined && account === this.#auth.proxy.login?.basic();
    if (this.#auth.proxy.isDiscovered && !STRONG_SCHEMES.includes(challenge.scheme) && !isFromUrl) {
      this.#report.isKeptFromStranger = true;
      return false;
    }
    if (account === undefined) return true;
    if (this.#isOutdated()) return false;
    if (challenge.scheme === 'basic' && this.#auth.memory.accounts.hasTakenStrongScheme) {
      this.#report.notes.add('it has taken a stronger scheme before, so the password is not sent as Basic');
      return false;
    }
    // Where one mechanism has worked, a second would only cost another bad login.
    const worksBy = guard?.worksBy;
    return name === worksBy || !all.some((other) => other.name === worksBy && other.account === account);
  }

  /** Whether another request has found the function's answer wrong since, so that it may have a newer one. */
  #isOutdated(): boolean {
    return !this.#wasRefusedWhenGiven && isRefused(this.#lastSecret);
  }
}

/** What one request's login came to, for the error if it fails. */
class LoginReport {
  /** The schemes that the proxy names. */
  offered: string[] = [];
  /** There is a secret, which a proxy that auto-detection found wanted in the clear. */
  isKeptFromStranger = false;
  /** The schemes in which the login was rejected, or held back by the lockout guard. */
  readonly schemes = new Set<string>();
  /** The mechanisms that were rejected. */
  readonly mechanisms = new Set<string>();
  readonly notes = new Set<string>();

  failure({ attempt, proxy }: Requester): ProxyError {
    const offers = this.offered.length > 0 ? `it offers ${this.offered.join(', ')}` : 'it names no scheme';
    const rejected = [...this.schemes].join(', ');
    const what = rejected ? `rejected the login (tried with ${rejected})` : 'requires a login';
    const notes = [...this.notes].map((note) => `; ${note}`).join('');
    const message = `${what}: 407 Proxy Authentication Required; ${offers}${notes}`;
    const { name, setting = 'auth' } = describeSource({ attempt, proxy }) ?? {};
    const remedy = this.#remedy(name) ?? attempt.params.settings.missingLoginRemedy(proxy);
    return attempt.failure('ERR_PROXY_AUTH', message, remedy, { statusCode: 407, setting });
  }

  /** `source` names the function or file that gives the login. Undefined if no login is set for the proxy. */
  #remedy(source: string | undefined): string | undefined {
    const mechanisms = [...this.mechanisms];
    if (mechanisms.join() === 'kerberos') return CHECK_TICKET;
    if (mechanisms.some((name) => name.startsWith('sign-on')))
      return 'It did not take the logged-on Windows user; log on anew, or put DOMAIN\\user:password in PROXYWIDE_AUTH';
    if (this.schemes.size > 0)
      return `Check the user name and password, or the token${source ? `, from ${source}` : ''}, and that this site is allowed; a domain user is DOMAIN\\user`;
    if (this.isKeptFromStranger) return NOT_TO_STRANGER;
    if (this.offered.length > 0 && !this.offered.some((name) => KNOWN_SCHEMES.includes(name.toLowerCase())))
      return `Return the header value, such as "${this.offered[0]} <token>", from option "auth"`;
    return source && `It got none from ${source}: have that give user:password`;
  }
}

/** Windows answers with the password that the user logged on with, which may have been changed since. */
const LOGGED_ON_USER = 'the logged-on user';

/** The ways to answer these challenges with this secret, the strongest first. */
function mechanismsFor(challenges: Challenge[], secret: Secret, auth: Requester): Mechanism[] {
  const { host } = auth.proxy;
  const header = secret.header?.();
  if (header !== undefined) {
    // A whole header value is the user's own choice of scheme, whatever the proxy lists.
    const challenge = bareChallenge(header.slice(0, header.indexOf(' ')));
    return [
      { name: 'header', challenge, handshake: offerOnce(() => header), account: parseBasic(header)?.basic() },
    ];
  }
  const of = (scheme: string): Challenge[] => challenges.filter((challenge) => challenge.scheme === scheme);
  const [[negotiate], [ntlm], [basic]] = [of('negotiate'), of('ntlm'), of('basic')];
  const { login } = secret;
  const found: Mechanism[] = [];
  const add = (name: string, challenge: Challenge, handshake: Handshake, account?: string): void => {
    found.push({ name, challenge, handshake, account });
  };

  const ticketAccount = process.platform === 'win32' ? LOGGED_ON_USER : undefined;
  if (negotiate) add('kerberos', negotiate, kerberosHandshake(host), ticketAccount);
  if (!login) {
    if (!(negotiate ?? ntlm) || !couldSignOn()) return found;
    if (negotiate) add('sign-on by Negotiate', negotiate, signOnHandshake('Negotiate', host), LOGGED_ON_USER);
    if (ntlm) add('sign-on by NTLM', ntlm, signOnHandshake('NTLM', host), LOGGED_ON_USER);
    return found;
  }

  const account = login.basic();
  if (ntlm) {
    add('ntlm', ntlm, ntlmHandshake('NTLM', login), account);
  } else if (negotiate) {
    // Windows sends NTLM bare under Negotiate, and Squid's wrapper knows it only so. Others insist on SPNEGO.
    add('bare ntlm', negotiate, ntlmHandshake('Negotiate', login), account);
    add('ntlm in spnego', negotiate, spnegoHandshake(login), account);
  }
  const digest = of('digest').find(canAnswer) ?? of('digest')[0];
  if (digest)
    add(
      'digest',
      digest,
      offerOnce(() => digestHeader(digest, login, auth.request)),
      account,
    );
  if (basic) found.push(basicWith(login, basic));
  return found;
}

function basicWith(login: Login, challenge = bareChallenge('Basic')): Mechanism {
  return { name: 'basic', challenge, handshake: offerOnce(() => login.basic()), account: login.basic() };
}

function* offerOnce(makeHeader: () => string): Handshake {
  yield { header: makeHeader() };
}
