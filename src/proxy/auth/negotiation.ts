import { type ProxyError, messageOf } from '../../common/errors';
import { type Login, parseBasic } from '../../settings/login';
import type { ProxyServer } from '../../settings/proxy-server';
import type { Secret } from '../../settings/secrets';
import { CHECK_TICKET, failure } from '../tunnel/failures';
import { type LastLogin, type ProxyMemory, guardFor, memoryOf } from '../tunnel/memory';
import type { RouteAttempt } from '../tunnel/route-attempt';
import {
  type Challenge,
  type Handshake,
  type LoginDemand,
  type Offer,
  type RequestLine,
  parseChallenges,
} from './challenges';
import { canAnswer, digestHandshake } from './digest';
import { type GuardedRequest, type LockoutGuard, RESTING } from './lockout';
import { ntlmHandshake, spnegoHandshake } from './ntlm';
import { NOT_TO_STRANGER, askForSecret, describeSource, isRefused, noteVerdict } from './secret';
import { couldSignOn, kerberosHandshake, signOnHandshake } from './system-login';

/** A handshake that is under way. */
interface Try {
  readonly mechanism: Mechanism;
  readonly handshake: Handshake;
  /** Tells this mechanism with this secret from others. */
  readonly key: string;
  /** It answers a challenge to this request, and not one from memory. */
  readonly challenged: boolean;
  offer: Offer;
  legs: number;
}

const MAX_ROUNDS = 12;
/** The schemes that do not show the proxy the password. */
const STRONG_SCHEMES = ['negotiate', 'ntlm', 'digest'];
const KNOWN_SCHEMES = [...STRONG_SCHEMES, 'basic'];

/** Answers one request's challenges: the strongest mechanism first, and each secret once per mechanism. */
export class Negotiation {
  readonly #attempt: RouteAttempt;
  readonly #proxy: ProxyServer;
  readonly #request: RequestLine;
  readonly #guarded: GuardedRequest;
  readonly #memory: ProxyMemory;
  readonly #report = new LoginReport();
  readonly #tried = new Set<string>();
  /** The accounts that have been refused to this request. */
  readonly #refused = new Set<string | undefined>();
  #current: Try | undefined;
  /** The secret that the current try was made with. */
  #lastSecret: Secret | undefined;
  #wasRefusedWhenGiven = false;
  #rounds = 0;

  constructor(attempt: RouteAttempt, proxy: ProxyServer, request: RequestLine, guarded: GuardedRequest) {
    this.#attempt = attempt;
    this.#proxy = proxy;
    this.#request = request;
    this.#guarded = guarded;
    this.#memory = memoryOf(attempt.params.settings, proxy);
    this.#memory.auth ??= { chosen: undefined };
  }

  /** Starts with the mechanism that worked last time, which saves the first 407. */
  async resume({ mechanism, challenge, offered }: LastLogin): Promise<Offer | undefined> {
    this.#report.offered = offered;
    const secret = await this.#secret();
    const all = mechanismsFor([challenge], secret, this.#proxy.host);
    const same = all.filter(({ name }) => name === mechanism || name === 'header');
    return this.#startFirst(same, secret, false);
  }

  /** `sentBasic` is the login that the request carried as Basic, unasked. */
  async answer(reply: LoginDemand, sentBasic: Login | undefined): Promise<Offer> {
    if (sentBasic) this.#adopt(basicWith(sentBasic));
    const challenges = parseChallenges(reply.headers.get('proxy-authenticate') ?? []);
    const next = this.#current && (await this.#goOn(this.#current, challenges, reply.persistent));
    if (++this.#rounds > MAX_ROUNDS) throw this.#report.failure(this.#attempt, this.#proxy);
    if (next) return next;

    this.#report.offered = [...new Set(challenges.map(({ name }) => name))];
    // A proxy that names no scheme can only have meant the one in which a URL's login is sent.
    if (challenges.length === 0 && this.#proxy.login) challenges.push(bareChallenge('Basic'));
    do {
      const secret = await this.#secret();
      const offer = await this.#startFirst(mechanismsFor(challenges, secret, this.#proxy.host), secret, true);
      if (offer) return offer;
    } while (this.#isOutdated());
    throw this.#report.failure(this.#attempt, this.#proxy);
  }

  passed(): void {
    const current = this.#current;
    if (!current) return this.#attempt.params.onStep?.('authentication', 'none asked for');
    const { mechanism, offer, legs } = current;
    const { challenge } = mechanism;
    const wasChecked = !offer.opens && (current.challenged || legs > 1);
    if (wasChecked) {
      this.#memory.auth = {
        chosen: { mechanism: mechanism.name, challenge, offered: this.#report.offered, legs },
      };
      if (STRONG_SCHEMES.includes(challenge.scheme)) this.#memory.accounts.hasTakenStrongScheme = true;
    }
    noteVerdict(this.#lastSecret, false);
    this.#guarded.passed(wasChecked ? mechanism.name : undefined);
    this.finish();
    this.#attempt.params.onStep?.(
      'authentication',
      `${challenge.name}; it offers ${this.#report.offered.join(', ')}`,
    );
  }

  finish(): void {
    this.#current?.handshake.end?.();
    this.#current = undefined;
  }

  async #secret(): Promise<Secret> {
    this.#lastSecret = await askForSecret(this.#attempt, this.#proxy, this.#report.offered);
    this.#attempt.login = this.#lastSecret?.login;
    this.#wasRefusedWhenGiven = isRefused(this.#lastSecret);
    return this.#lastSecret ?? { login: this.#proxy.login };
  }

  /** Whether another request has found the function's answer wrong since, so that it may have a newer one. */
  #isOutdated(): boolean {
    return !this.#wasRefusedWhenGiven && isRefused(this.#lastSecret);
  }

  /** Takes over a try that was made before this part had loaded. */
  #adopt(mechanism: Mechanism): void {
    const key = `${mechanism.name} ${mechanism.account}`;
    const handshake = mechanism.start(this.#request);
    this.#tried.add(key);
    this.#current = {
      mechanism,
      handshake,
      key,
      challenged: false,
      offer: handshake.first() as Offer,
      legs: 1,
    };
  }

  /** The next leg of the handshake, or undefined if the 407 has ended it. */
  async #goOn(current: Try, challenges: Challenge[], sameConnection: boolean): Promise<Offer | undefined> {
    const { challenge } = current.mechanism;
    const same = challenges.filter(({ scheme }) => scheme === challenge.scheme);
    const withToken = same.find(({ token }) => token !== undefined);
    try {
      const offer = await current.handshake.next?.(withToken);
      if (offer && !sameConnection)
        throw new Error('it closed the connection in mid-handshake; it must allow keep-alive');
      if (offer) {
        current.legs++;
        this.#guarded.sending();
        current.offer = offer;
        return offer;
      }
    } catch (error) {
      this.#report.note(`${challenge.name}: ${messageOf(error)}`);
    }
    this.#conclude(current, same, challenges.length > 0 && same.length === 0);
    this.finish();
    return undefined;
  }

  /** Works out what a final 407 says of the password. `isNotOffered` if the proxy names only other schemes. */
  #conclude({ mechanism, offer, key, challenged }: Try, same: Challenge[], isNotOffered: boolean): void {
    const { scheme, name, params } = mechanism.challenge;
    const isStale =
      scheme === 'digest' && same.some((each) => /^true$/i.test(each.params.get('stale') ?? ''));
    // Not every proxy says that a nonce has aged, so one from memory gets a second try with the new one.
    const mayBeStale =
      scheme === 'digest' &&
      !challenged &&
      same.every((each) => each.params.get('nonce') !== params.get('nonce'));
    if (isStale || mayBeStale) this.#tried.delete(key);
    else this.#report.rejected(name, mechanism.name);
    // Neither the first message of a handshake nor a scheme that is not offered makes a bad login.
    if (isStale || offer.opens || (isNotOffered && !challenged && !offer.continues)) return;
    this.#refused.add(mechanism.account);
    this.#guarded.refused();
    if (mechanism.name !== 'kerberos' && !mayBeStale) noteVerdict(this.#lastSecret, true);
    if (mechanism.name === 'bare ntlm') this.#tried.add(`ntlm in spnego ${mechanism.account}`);
  }

  async #startFirst(
    mechanisms: Mechanism[],
    secret: Secret,
    challenged: boolean,
  ): Promise<Offer | undefined> {
    for (const mechanism of mechanisms) {
      const key = `${mechanism.name} ${mechanism.account ?? secret.header?.()}`;
      if (this.#tried.has(key) || !(await this.#mayUse(mechanism, mechanisms, challenged))) continue;
      this.#tried.add(key);
      const offer = await this.#start(mechanism, key, challenged);
      if (offer) return offer;
    }
    this.#guarded.release();
    return undefined;
  }

  /** Waits, if need be, for the lockout guard's leave. What other requests learn meanwhile counts. */
  async #mayUse(mechanism: Mechanism, all: Mechanism[], challenged: boolean): Promise<boolean> {
    const { account, challenge } = mechanism;
    const guard =
      account === undefined ? undefined : guardFor(this.#attempt.params.settings, this.#proxy, account);
    if (!this.#suits(mechanism, all, guard)) return false;
    if (!guard) {
      this.#guarded.release();
      return true;
    }
    const isAllowed = await this.#guarded.acquire(guard, challenged, this.#refused.has(account));
    if (!this.#suits(mechanism, all, guard)) return false;
    if (!isAllowed && challenged) this.#report.resting(challenge.name);
    return isAllowed;
  }

  /** Whether a mechanism is safe and worth a try, by what is known now. */
  #suits(
    { account, challenge, name }: Mechanism,
    all: Mechanism[],
    guard: LockoutGuard | undefined,
  ): boolean {
    const isFromUrl = account !== undefined && account === this.#proxy.login?.basic();
    if (this.#proxy.isDiscovered && !STRONG_SCHEMES.includes(challenge.scheme) && !isFromUrl) {
      this.#report.isKeptFromStranger = true;
      return false;
    }
    if (account === undefined) return true;
    if (this.#isOutdated()) return false;
    if (challenge.scheme === 'basic' && this.#memory.accounts.hasTakenStrongScheme) {
      this.#report.note('it has taken a stronger scheme before, so the password is not sent as Basic');
      return false;
    }
    // Where one mechanism has worked, a second would only cost another bad login.
    const worksBy = guard?.worksBy;
    return name === worksBy || !all.some((other) => other.name === worksBy && other.account === account);
  }

  /** A mechanism that cannot be used here gives way to the next, and is named if none is left. */
  async #start(mechanism: Mechanism, key: string, challenged: boolean): Promise<Offer | undefined> {
    let handshake: Handshake | undefined;
    try {
      handshake = mechanism.start(this.#request);
      const offer = await handshake.first();
      this.#attempt.assertOpen();
      this.#guarded.sending();
      this.#current = { mechanism, handshake, key, challenged, offer, legs: 1 };
      return offer;
    } catch (error) {
      handshake?.end?.();
      this.#attempt.assertOpen();
      this.#report.note(`${mechanism.challenge.name}: ${messageOf(error)}`);
      return undefined;
    }
  }
}

/** What one request's login came to, for the error if it fails. */
class LoginReport {
  /** The schemes that the proxy names. */
  offered: string[] = [];
  /** There is a secret, which a proxy that auto-detection found wanted in the clear. */
  isKeptFromStranger = false;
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

  failure(attempt: RouteAttempt, proxy: ProxyServer): ProxyError {
    const offers = this.offered.length > 0 ? `it offers ${this.offered.join(', ')}` : 'it names no scheme';
    const rejected = [...this.#schemes].join(', ');
    const what = rejected ? `rejected the login (tried with ${rejected})` : 'requires a login';
    const notes = [...this.#notes].map((note) => `; ${note}`).join('');
    const message = `${what}: 407 Proxy Authentication Required; ${offers}${notes}`;
    const { name, setting = 'auth' } = describeSource(attempt, proxy) ?? {};
    return failure(
      attempt,
      'ERR_PROXY_AUTH',
      message,
      this.#remedy(name) ?? attempt.params.settings.missingLoginRemedy(proxy),
      { statusCode: 407, setting },
    );
  }

  /** `source` names the function or file that gives the login. Undefined if no login is set for the proxy. */
  #remedy(source: string | undefined): string | undefined {
    const mechanisms = [...this.#mechanisms];
    if (mechanisms.join() === 'kerberos') return CHECK_TICKET;
    if (mechanisms.some((name) => name.startsWith('sign-on')))
      return 'It did not take the logged-on Windows user; log on anew, or put DOMAIN\\user:password in PROXYWIDE_AUTH';
    if (this.#schemes.size > 0)
      return `Check the user name and password, or the token${source ? `, from ${source}` : ''}, and that this site is allowed; a domain user is DOMAIN\\user`;
    if (this.isKeptFromStranger) return NOT_TO_STRANGER;
    if (this.offered.length > 0 && !this.offered.some((name) => KNOWN_SCHEMES.includes(name.toLowerCase())))
      return `Return the header value, such as "${this.offered[0]} <token>", from option "auth"`;
    return source && `It got none from ${source}: have that give user:password`;
  }
}

/** One way to answer a challenge. A scheme may have several: Negotiate carries Kerberos or NTLM. */
interface Mechanism {
  readonly name: string;
  readonly challenge: Challenge;
  /** Names the password that a refusal would count against. Undefined for tickets and tokens. */
  readonly account: string | undefined;
  /** Throws to say why the mechanism cannot be used. */
  start(request: RequestLine): Handshake;
}

/** Windows answers with the password that the user logged on with, which may have been changed since. */
const LOGGED_ON_USER = 'the logged-on user';

/** The ways to answer these challenges with this secret, the strongest first. */
function mechanismsFor(challenges: Challenge[], secret: Secret, proxyHost: string): Mechanism[] {
  const header = secret.header?.();
  if (header !== undefined) return [readyHeader(header)];
  const of = (scheme: string): Challenge[] => challenges.filter((challenge) => challenge.scheme === scheme);
  const [[negotiate], [ntlm], [basic]] = [of('negotiate'), of('ntlm'), of('basic')];
  const { login } = secret;
  const found: Mechanism[] = [];
  const add = (
    name: string,
    challenge: Challenge | undefined,
    account: string | undefined,
    start: Mechanism['start'],
  ): void => {
    if (challenge) found.push({ name, challenge, account, start });
  };

  const ticketAccount = process.platform === 'win32' ? LOGGED_ON_USER : undefined;
  add('kerberos', negotiate, ticketAccount, () => kerberosHandshake(proxyHost));
  if (!login) {
    if (!(negotiate ?? ntlm) || !couldSignOn()) return found;
    add('sign-on by Negotiate', negotiate, LOGGED_ON_USER, () => signOnHandshake('Negotiate', proxyHost));
    add('sign-on by NTLM', ntlm, LOGGED_ON_USER, () => signOnHandshake('NTLM', proxyHost));
    return found;
  }

  const account = login.basic();
  add('ntlm', ntlm, account, () => ntlmHandshake('NTLM', login));
  if (!ntlm) {
    // Windows sends NTLM bare under Negotiate, and Squid's wrapper knows it only so. Others insist on SPNEGO.
    add('bare ntlm', negotiate, account, () => ntlmHandshake('Negotiate', login));
    add('ntlm in spnego', negotiate, account, () => spnegoHandshake(login));
  }
  const digest = of('digest').find(canAnswer) ?? of('digest')[0];
  add('digest', digest, account, (request) => digestHandshake(digest as Challenge, login, request));
  if (basic) found.push(basicWith(login, basic));
  return found;
}

function basicWith(login: Login, challenge = bareChallenge('Basic')): Mechanism {
  const header = login.basic();
  return { name: 'basic', challenge, account: header, start: () => ({ first: () => ({ header }) }) };
}

/** A whole header value is the user's own choice of scheme, whatever the proxy lists. */
function readyHeader(header: string): Mechanism {
  const challenge = bareChallenge(header.slice(0, header.indexOf(' ')));
  const account = parseBasic(header)?.basic();
  return { name: 'header', challenge, account, start: () => ({ first: () => ({ header }) }) };
}

function bareChallenge(name: string): Challenge {
  return { name, scheme: name.toLowerCase(), token: undefined, params: new Map() };
}
