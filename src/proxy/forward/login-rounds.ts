// The rounds of a login that a forwarded request goes through before it is sent, or sent again.
import { Deadline } from '../../common/deadline';
import { codeOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import type { ProxyServer } from '../../settings/proxy-server';
import type { Authenticator, Offer } from '../auth/authenticator';
import { failure } from '../tunnel/failures';
import { answerOrLeave, isInOwnHandshake, proxyLines } from '../tunnel/http-connect';
import { type ProxyMemory, isLikelyToPass, notePassed } from '../tunnel/memory';
import { type Reply, receiveReply, skipBody } from '../tunnel/reply';
import type { Exchange } from './exchange';
import { withProxyLines } from './hop-by-hop';
import type { Link } from './link';

const loadSystemLogin = lazy(() => require('../auth/system-login') as typeof import('../auth/system-login'));

/**
 * Sets the offer that answers a 407 to the request itself. The link is muted, with the 407's body unread.
 * False, with the link as it was, if the 407 is for the client to answer.
 */
export async function answerChallenge(link: Link, exchange: Exchange, reply: Reply): Promise<boolean> {
  const offer = await answer(link, exchange, reply);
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
  await prepare(link, exchange, offer);
  return true;
}

/** Sets the exchange's offer. The rounds that its body must not go with are run on probes, which have none. */
export async function prepare(
  link: Link,
  exchange: Exchange,
  first: Offer | undefined | Promise<Offer | undefined>,
): Promise<void> {
  let offer = await first;
  if (!link.isOpen) await link.renew();
  if (!offer && !exchange.isSmall && probeNeeded(link, exchange) !== 'none')
    offer = await probeWithoutLogin(link, exchange);
  let lastLeg = link.memory.auth?.chosen?.legs ?? Infinity;
  for (let leg = 1; offer && isTooEarly(exchange, offer, leg >= lastLeg);) {
    const reply = await probe(link, exchange, offer);
    if (reply.status === 407) {
      offer = await answer(link, exchange, reply);
    } else if (offer.opens) {
      offer = undefined;
    } else {
      // That was the last leg after all. The handshake is made again, now with the request itself in that place.
      lastLeg = leg;
      offer = await startOver(link, exchange);
    }
    leg = offer?.continues ? leg + 1 : 1;
    if (!offer?.continues) await link.renew();
  }
  exchange.offer = offer;
}

/** Whether the proxy may answer this offer with a 407 that the exchange's body could not get past. */
function isTooEarly(exchange: Exchange, offer: Offer, isLastLeg: boolean): boolean {
  if (offer.opens) return exchange.head.bodyLength !== 0;
  return offer.mayGoOn === true && !isLastLeg && !exchange.isSmall;
}

/** Probes with no login. Resolves to the answer to the proxy's challenge, if it sends one. */
async function probeWithoutLogin(link: Link, exchange: Exchange): Promise<Offer | undefined> {
  const reply = await probe(link, exchange, undefined);
  if (reply.status !== 407) notePassed(link.memory, exchange.host);
  const offer = reply.status === 407 ? await answer(link, exchange, reply) : undefined;
  await link.renew();
  return offer;
}

function answer(link: Link, exchange: Exchange, reply: Reply): Promise<Offer | undefined> {
  exchange.mayBeChallenged = false;
  return answerOrLeave(exchange.params, link.proxy as ProxyServer, exchange.auth as Authenticator, reply);
}

async function startOver(link: Link, exchange: Exchange): Promise<Offer | undefined> {
  exchange.auth?.passed();
  exchange.auth = link.authenticatorFor(exchange.head.method, exchange.url);
  return exchange.auth.opening();
}

/** Tries an offer on a HEAD request. `only-if-cached` forbids the proxy to ask the origin (RFC 9111). */
async function probe(link: Link, exchange: Exchange, offer: Offer | undefined): Promise<Reply> {
  const { attempt, socket } = link;
  const ours = proxyLines(
    exchange.params,
    attempt.route,
    link.proxy as ProxyServer,
    offer?.header,
    exchange.askedLines,
  );
  const lines = withProxyLines(`Host: ${exchange.host}\r\nCache-Control: only-if-cached\r\n`, ours, true);
  link.mute();
  attempt.waitingFor = 'did not answer';
  socket.write(`HEAD ${exchange.url} HTTP/1.1\r\n${lines}\r\n`, 'latin1');
  try {
    return await receiveReply(attempt, socket);
  } catch (error) {
    // The proxy had closed the connection as idle.
    if (!link.used || offer?.continues || codeOf(error) !== 'ECONNRESET') throw error;
    await link.renew();
    return probe(link, exchange, offer);
  }
}

// A body that is too big to keep can be sent only once, so its login has to be settled before it goes.

/** How long a body waits for a first 407. */
const CHALLENGE_WAIT_MS = 500;
/** In case a 407 comes later still, this much is kept of the first few large bodies that go to a proxy. */
const LARGE_KEPT_BYTES = 8 * 1024 * 1024;
const LARGE_KEPT_BODIES = 4;

const bodiesKept = new WeakMap<ProxyMemory, number>();

/**
 * Whether a probe must go ahead of a large body. `bare` asks for one without a login, and `unless offered` does
 * so only if we have no login ready.
 */
export function probeNeeded(link: Link, { params, host }: Exchange): 'none' | 'bare' | 'unless offered' {
  const proxy = link.proxy as ProxyServer;
  if (isInOwnHandshake(params, proxy)) return 'none';
  const { memory } = link;
  // A Digest nonce may have aged, which would show only after the body has gone.
  if (memory.auth?.chosen?.challenge.scheme === 'digest') return 'bare';
  if (memory.auth) return params.clientLogsInTo?.(proxy) && !hasLogin(link) ? 'none' : 'unless offered';
  return params.settings.auth(proxy) === undefined || isLikelyToPass(memory, host)
    ? 'none'
    : 'unless offered';
}

/**
 * Has a body wait a moment for a 407 before it outgrows what is kept, at a proxy that has taken no login from us.
 * No probe is sent, since most such proxies want no login, and some pass a probe on to the origin.
 */
export function awaitChallenge(link: Link, exchange: Exchange): Promise<void> | undefined {
  if (!exchange.mayBeChallenged) return undefined;
  exchange.mayBeChallenged = false;
  if (!hasLogin(link)) return undefined;
  const { memory } = link;
  const count = bodiesKept.get(memory) ?? 0;
  bodiesKept.set(memory, count + 1);
  if (count < LARGE_KEPT_BODIES) exchange.keepLimit = LARGE_KEPT_BYTES;
  if (isLikelyToPass(memory, exchange.host)) return undefined;
  return new Promise((resolve) => new Deadline(CHALLENGE_WAIT_MS, resolve).unref());
}

/** Whether we might be able to meet a 407. */
function hasLogin({ attempt, proxy }: Link): boolean {
  try {
    if (proxy?.login ?? attempt.params.settings.auth(proxy)) return true;
  } catch {
    // A setting that has turned bad is reported when a login is asked for.
  }
  return loadSystemLogin().hasKerberos() || loadSystemLogin().canSignOn();
}
