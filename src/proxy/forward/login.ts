import { lazy } from '../../common/lazy';
import { loadSecret } from '../tunnel/http-connect';
import { notePassed } from '../tunnel/memory';
import type { Exchange } from './exchange';
import type { Link } from './link';

export const loadRounds = lazy(() => require('./login-rounds') as typeof import('./login-rounds'));

/** Sets the exchange's headers and first offer. Returns a promise only if there is something to wait for. */
export function logIn(link: Link, exchange: Exchange): Promise<void> | undefined {
  if (!link.proxy) return undefined;
  const headersFor = exchange.params.settings.headersFunction();
  if (!headersFor) return makeOffer(link, exchange);
  return loadSecret()
    .askForHeaders(link.attempt, link.proxy, headersFor)
    .then(async (lines) => {
      exchange.askedLines = lines;
      if (!link.isOpen) await link.renew();
      return makeOffer(link, exchange);
    });
}

function makeOffer(link: Link, exchange: Exchange): Promise<void> | undefined {
  exchange.auth = link.authenticatorFor(exchange.head.method, exchange.url);
  if (link.loggedIn) return undefined;
  const need = exchange.isSmall ? 'none' : loadRounds().probeNeeded(link, exchange);
  exchange.mayBeChallenged = !exchange.isSmall && !link.memory.auth?.chosen;
  if (need === 'bare') return loadRounds().prepare(link, exchange, undefined);
  const offer = exchange.auth.opening();
  if (offer instanceof Promise || (need === 'unless offered' && !offer))
    return loadRounds().prepare(link, exchange, offer);
  exchange.offer = offer;
  return undefined;
}

/** Ends the login, given the status of the final response that the client gets. */
export function concludeLogin(link: Link, exchange: Exchange, status: number): void {
  const { auth, offer } = exchange;
  if (status === 407 || !auth) return auth?.finish();
  auth.passed();
  link.loggedIn ||= offer?.continues === true;
  if (link.proxy && !link.used) notePassed(link.memory, exchange.host);
}

/**
 * Returns a promise if the next `size` bytes of the body must wait for a possible 407. Ask again once it
 * resolves or a response comes.
 */
export function holdBody(link: Link, exchange: Exchange, size: number): Promise<void> | undefined {
  return link.proxy && exchange.overflows(size) ? loadRounds().awaitChallenge(link, exchange) : undefined;
}
