import { lazy } from '../../common/lazy';
import { memoryOf, notePassed } from '../tunnel/memory';
import type { Reply } from '../tunnel/reply';
import type { Exchange } from './exchange';
import type { Link } from './link';

const loadRounds = lazy(() => require('./login-rounds') as typeof import('./login-rounds'));
const loadUpload = lazy(() => require('./login-rounds') as typeof import('./login-rounds'));

/** Sets the exchange's first offer. Returns a promise only if there is something to wait for. */
export function logIn(link: Link, exchange: Exchange): Promise<void> | undefined {
  const { attempt, proxy } = link;
  if (!proxy) return undefined;
  const auth = (exchange.auth = link.authenticatorFor(exchange.head.method, exchange.url));
  if (link.loggedIn) return undefined;
  const need = exchange.isSmall ? 'none' : loadUpload().probeNeeded(link, exchange);
  exchange.mayBeChallenged = !exchange.isSmall && !memoryOf(attempt.params.settings, proxy).auth?.chosen;
  if (need === 'bare') return loadRounds().prepare(link, exchange, undefined);
  const offer = auth.opening();
  if (offer instanceof Promise || (need === 'unless offered' && !offer))
    return loadRounds().prepare(link, exchange, offer);
  exchange.offer = offer;
  return undefined;
}

/**
 * Sets the offer that answers a 407 to the request itself. The link is muted, with the 407's body unread.
 * False, with the link as it was, if the 407 is for the client to answer.
 */
export function answerChallenge(link: Link, exchange: Exchange, reply: Reply): Promise<boolean> {
  return loadRounds().answerChallenge(link, exchange, reply);
}

/** Takes note of the final response that the client gets. */
export function concludeLogin(link: Link, exchange: Exchange, status: number): void {
  const { auth, offer } = exchange;
  if (status === 407 || !auth) return auth?.finish();
  auth.passed();
  link.loggedIn ||= offer?.continues === true;
  if (link.proxy && !link.used) notePassed(memoryOf(link.attempt.params.settings, link.proxy), exchange.host);
}

/**
 * Asked before `size` more bytes of the body go out. With a promise they wait until it resolves or a response
 * comes, and the question is put again.
 */
export function holdBody(link: Link, exchange: Exchange, size: number): Promise<void> | undefined {
  return link.proxy && exchange.overflows(size) ? loadUpload().awaitChallenge(link, exchange) : undefined;
}
