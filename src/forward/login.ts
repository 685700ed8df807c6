import { lazy } from '../common/lazy';
import { setTimeout } from '../common/timers';
import type { ProxyServer } from '../settings/proxy-url';
import { Authenticator, type Offer } from '../tunnel/auth/authenticator';
import { answerOrLeave } from '../tunnel/client-login';
import { failure } from '../tunnel/failures';
import { memoryOf } from '../tunnel/memory';
import { proxyLines } from '../tunnel/proxy-lines';
import type { Reply } from '../tunnel/reply';
import { receiveReply, skipBody } from '../tunnel/wire';
import type { Exchange } from './exchange';
import { withProxyLines } from './hop-by-hop';
import type { Link } from './link';

const loadKerberos = lazy(
  () => require('../tunnel/auth/kerberos') as typeof import('../tunnel/auth/kerberos'),
);

/** How long a body that is too big to keep waits for a first 407. */
const GRACE = 500;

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

/**
 * Sets the offer that answers a 407 to the request itself. The link is muted, with the 407's body unread.
 * False, with the link as it was, if the 407 is for the client to answer.
 */
export async function answerChallenge(link: Link, exchange: Exchange, reply: Reply): Promise<boolean> {
  const offer = await answerOrLeave(
    exchange.params,
    link.proxy as ProxyServer,
    exchange.auth as Authenticator,
    reply,
  );
  if (!offer) return false;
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
  return true;
}

/** Takes note of the final response that the client gets. */
export function concludeLogin(link: Link, { auth, offer }: Exchange, status: number): void {
  if (status === 407) return auth?.finish();
  auth?.passed();
  link.loggedIn ||= offer?.continues === true;
}

/**
 * Asked before `size` more bytes of the body go out. With a promise they wait until it resolves or a response
 * comes, and the question is put again.
 */
export function holdBody(link: Link, exchange: Exchange, size: number): Promise<void> | undefined {
  if (!exchange.overflows(size) || !mightChallenge(link)) return undefined;
  const { offer } = exchange;
  return new Promise<void>((resolve) => setTimeout(resolve, GRACE).unref()).then(() => {
    if (exchange.offer === offer) exchange.kept = undefined;
  });
}

/** Whether a proxy that has not answered yet might send a 407 that we could meet. */
function mightChallenge({ attempt, proxy }: Link): boolean {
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
function probe(link: Link, { url, host, params }: Exchange, offer: Offer | undefined): Promise<Reply> {
  const { attempt, socket } = link;
  const ours = proxyLines(params, attempt.route, link.proxy as ProxyServer, offer?.header);
  const lines = withProxyLines(`Host: ${host}\r\nCache-Control: only-if-cached\r\n`, ours, true);
  link.mute();
  attempt.waitingFor = 'did not answer';
  socket.write(`HEAD ${url} HTTP/1.1\r\n${lines}\r\n`, 'latin1');
  return receiveReply(attempt, socket);
}
