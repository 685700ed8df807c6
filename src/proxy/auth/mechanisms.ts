import { lazy } from '../../common/lazy';
import { type Login, parseBasic } from '../../settings/login';
import type { Secret } from '../../settings/secrets';
import type { Challenge, Handshake, RequestLine } from './challenges';

const loadSystem = lazy(() => require('./system-login') as typeof import('./system-login'));
const loadNtlm = lazy(() => require('./ntlm') as typeof import('./ntlm'));
const loadSpnego = lazy(() => require('./spnego') as typeof import('./spnego'));
const loadDigest = lazy(() => require('./digest') as typeof import('./digest'));

/** One way to answer a challenge. A scheme may have several: Negotiate carries Kerberos or NTLM. */
export interface Mechanism {
  readonly name: string;
  readonly challenge: Challenge;
  /** Names the password that a refusal would count against. Undefined for tickets and tokens. */
  readonly account: string | undefined;
  /** Throws to say why the mechanism cannot be used. */
  start(request: RequestLine): Handshake;
}

export const KNOWN_SCHEMES = ['negotiate', 'ntlm', 'digest', 'basic'];

/** Windows answers with the password that the user logged on with, which may have been changed since. */
const LOGGED_ON_USER = 'the logged-on user';

/** The ways to answer these challenges with this secret, the strongest first. Each loads when it is started. */
export function mechanismsFor(challenges: Challenge[], secret: Secret, proxyHost: string): Mechanism[] {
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
  add('kerberos', negotiate, ticketAccount, () => loadSystem().kerberosHandshake(proxyHost));
  if (!login) {
    if (!(negotiate ?? ntlm) || !loadSystem().couldSignOn()) return found;
    const { signOnHandshake } = loadSystem();
    add('sign-on by Negotiate', negotiate, LOGGED_ON_USER, () => signOnHandshake('Negotiate', proxyHost));
    add('sign-on by NTLM', ntlm, LOGGED_ON_USER, () => signOnHandshake('NTLM', proxyHost));
    return found;
  }

  const account = login.basic();
  add('ntlm', ntlm, account, () => loadNtlm().ntlmHandshake('NTLM', login));
  if (!ntlm) {
    // Windows sends NTLM bare under Negotiate, and Squid's wrapper knows it only so. Others insist on SPNEGO.
    add('bare ntlm', negotiate, account, () => loadNtlm().ntlmHandshake('Negotiate', login));
    add('ntlm in spnego', negotiate, account, () => loadSpnego().spnegoHandshake(login));
  }
  const digest = of('digest').find((each) => loadDigest().canAnswer(each)) ?? of('digest')[0];
  add('digest', digest, account, (request) =>
    loadDigest().digestHandshake(digest as Challenge, login, request),
  );
  if (basic) found.push(basicWith(login, basic));
  return found;
}

export function basicWith(login: Login, challenge = bareChallenge('Basic')): Mechanism {
  const header = login.basic();
  return { name: 'basic', challenge, account: header, start: () => ({ first: () => ({ header }) }) };
}

/** A whole header value is the user's own choice of scheme, whatever the proxy lists. */
function readyHeader(header: string): Mechanism {
  const challenge = bareChallenge(header.slice(0, header.indexOf(' ')));
  const account = parseBasic(header)?.basic();
  return { name: 'header', challenge, account, start: () => ({ first: () => ({ header }) }) };
}

export function bareChallenge(name: string): Challenge {
  return { name, scheme: name.toLowerCase(), token: undefined, params: new Map() };
}
