import { lazy } from '../common/lazy';
import type { ProxyServer } from '../settings/proxy-url';
import { Authenticator, type Offer } from '../tunnel/auth/authenticator';
import { failure } from '../tunnel/failures';
import { proxyLines } from '../tunnel/http-connect';
import { memoryOf } from '../tunnel/memory';
import type { Reply } from '../tunnel/reply';
import { receiveReply, skipBody } from '../tunnel/wire';
import type { Exchange } from './exchange';
import type { Link } from './link';

const loadKerberos = lazy(
  () => require('../tunnel/auth/kerberos') as typeof import('../tunnel/auth/kerberos'),
);

/** Sets the exchange's first offer. Returns a promise only if there is something to wait for. */
export function logIn(link: Link, exchange: Exchange): Promise<void> | undefined {
  const { attempt, proxy } = link;
  if (!proxy) return undefined;
  const auth = (exchange.auth = new Authenticator(attempt, proxy, exchange.head.method, exchange.url));
  if (link.loggedIn) return undefined;

  let mustProbe = false;
  if (!exchange.isSmall) {
    const memory = memoryOf(attempt.params.settings, proxy);
    // A Digest nonce may have aged, which would show only after the body has gone.
    if (memory.auth?.chosen?.challenge.scheme === 'digest') return prepare(link, exchange, undefined, true);
    mustProbe = memory.auth
      ? !memory.auth.chosen
      : !memory.settled && attempt.params.settings.auth() !== undefined;
  }
  const offer = auth.opening();
  if (mustProbe || offer instanceof Promise) return prepare(link, exchange, offer, mustProbe);
  exchange.offer = offer;
  return undefined;
}

/** Sets the offer that answers a 407 to the request itself. The link is muted, with the 407's body unread. */
export async function answerChallenge(link: Link, exchange: Exchange, reply: Reply): Promise<void> {
  const offer = await (exchange.auth as Authenticator).answer(reply);
  if (!exchange.kept) {
    const what = 'asked for a login (407) after a body had been streamed to it, which cannot be sent twice';
    const remedy = 'Send the request again, or put the login in PROXYWIDE_AUTH so that it is settled first';
    throw failure(link.attempt, 'ERR_PROXY_AUTH', what, remedy, { statusCode: 407 });
  }
  const isReusable =
    offer.continues &&
    (exchange.head.method === 'HEAD' || (await skipBody(link.attempt, link.socket, reply)));
  if (!isReusable) await link.renew();
  await prepare(link, exchange, offer, false);
}

/** Whether a proxy that has not answered yet might send a 407 that we could meet. */
export function mightChallenge({ attempt, proxy }: Link): boolean {
  if (!proxy || memoryOf(attempt.params.settings, proxy).settled) return false;
  return proxy.login !== undefined || loadKerberos().hasKerberos();
}

/** Runs the rounds that a request with a body must not carry, on requests that have none. */
async function prepare(
  link: Link,
  exchange: Exchange,
  first: Offer | undefined | Promise<Offer | undefined>,
  mustProbe: boolean,
): Promise<void> {
  let offer = await first;
  if (!link.isOpen) await link.renew();
  for (
    let probing = mustProbe;
    probing || (offer?.opens && exchange.head.bodyLength !== 0);
    probing = false
  ) {
    const reply = await probe(link, exchange, offer);
    if (reply.status === 407) offer = await (exchange.auth as Authenticator).answer(reply);
    else if (offer?.opens) offer = undefined;
    if (!offer?.continues) await link.renew();
  }
  exchange.offer = offer;
}

/** `only-if-cached` lets the proxy check the login, and forbids it to ask the origin (RFC 9111). */
function probe(link: Link, { url }: Exchange, offer: Offer | undefined): Promise<Reply> {
  const { attempt, socket } = link;
  const lines = proxyLines(attempt, link.proxy as ProxyServer, offer?.header);
  link.mute();
  attempt.waitingFor = 'did not answer';
  socket.write(
    `HEAD ${url} HTTP/1.1\r\nHost: ${url.split('/')[2]}\r\nCache-Control: only-if-cached\r\n${lines}\r\n`,
    'latin1',
  );
  return receiveReply(attempt, socket);
}
