import { codeOf } from '../../common/errors';
import type { ProxyServer } from '../../settings/host';
import { Authenticator } from '../auth/authenticator';
import type { Offer } from '../auth/challenges';
import type { ResponseHead } from '../http1/head';
import { answerOrLeave, isInOwnHandshake, loadSecret } from '../tunnel/http-connect';
import { receiveReply, skipBody } from '../tunnel/reply';
import type { Hop } from '../tunnel/route-attempt';
import type { Exchange } from './exchange';
import type { Link } from './link';

/** Sets the exchange's headers and first offer. Returns a promise only if there is something to wait for. */
export function logIn(link: Link, exchange: Exchange): Promise<void> | undefined {
  if (!link.proxy) return undefined;
  const headersFor = exchange.params.settings.headersFunction();
  if (!headersFor) return makeOffer(link, exchange);
  return loadSecret()
    .askForHeaders(link as Hop, headersFor)
    .then(async (lines) => {
      exchange.askedLines = lines;
      if (!link.isOpen) await link.renew();
      return makeOffer(link, exchange);
    });
}

function startLogin(link: Link, exchange: Exchange): Authenticator {
  const request = { method: exchange.head.method, uri: exchange.urlOn(link) };
  return (exchange.auth = new Authenticator(link as Hop, request, () => link.disconnect()));
}

function makeOffer(link: Link, exchange: Exchange): Promise<void> | undefined {
  const auth = startLogin(link, exchange);
  if (link.loggedIn) return undefined;
  const need = probeNeeded(link, exchange);
  if (need === 'bare') return prepare(link, exchange, undefined);
  const offer = auth.opening();
  if (offer instanceof Promise || (need === 'unless offered' && !offer))
    return prepare(link, exchange, offer);
  exchange.offer = offer;
  return undefined;
}

/** Ends the login, given the head of the final response that the client gets. */
export function concludeLogin(link: Link, exchange: Exchange, { status }: ResponseHead): void {
  const { auth, offer } = exchange;
  if (status === 407 || !auth) return auth?.finish();
  auth.passed();
  link.loggedIn ||= offer?.continues === true;
}

/**
 * Sets the offer that answers a 407 to the request itself. The link is muted, with the 407's body unread.
 * False, with the link as it was, if the 407 is for the client to answer.
 */
export async function answerChallenge(link: Link, exchange: Exchange, reply: ResponseHead): Promise<boolean> {
  const offer = await answer(link, exchange, reply);
  if (!offer) return false;
  if (!exchange.kept) {
    const what =
      'asked for a login (407) after more of a body had gone than is kept to be sent twice (8 MiB)';
    const remedy = 'Send the request again, or put the login in PROXYWIDE_AUTH so that it is settled first';
    throw link.attempt.failure('ERR_PROXY_AUTH', what, remedy, { statusCode: 407 });
  }
  const isReusable =
    offer.continues &&
    (exchange.head.method === 'HEAD' || (await skipBody(link.attempt, link.socket, reply)));
  if (!isReusable) await link.renew();
  await prepare(link, exchange, offer);
  return true;
}

/**
 * Whether an upload may have been cut off for its login. Some proxies close right after a 407, and the reset
 * then takes the unread 407 with it. Only a login that needs no handshake can be checked by a probe.
 */
export function mayHaveLostChallenge(link: Link, exchange: Exchange, error: Error | undefined): boolean {
  // The origin cannot have acted on a request whose end never left.
  const isCutOff =
    !exchange.body.done ||
    link.hasUnsentBytes ||
    (error as NodeJS.ErrnoException | undefined)?.syscall === 'write';
  if (!isCutOff || !link.proxy || !exchange.kept || exchange.isRepeatable) return false;
  return link.hasLogin() && !link.memory.accounts.hasTakenStrongScheme;
}

/** Asks for that 407 again by a probe, and sets the offer that answers it. False if the login was not the cause. */
export async function answerLostChallenge(link: Link, exchange: Exchange): Promise<boolean> {
  await link.renew();
  const offer = await probeForChallenge(link, exchange, exchange.offer);
  if (offer) await prepare(link, exchange, offer);
  return offer !== undefined;
}

/** Sets the exchange's offer. The rounds that its body must not go with are run on probes, which have none. */
async function prepare(
  link: Link,
  exchange: Exchange,
  first: Offer | undefined | Promise<Offer | undefined>,
): Promise<void> {
  let offer = await first;
  if (!link.isOpen) await link.renew();
  if (!offer && probeNeeded(link, exchange) !== 'none')
    offer = await probeForChallenge(link, exchange, undefined);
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
      exchange.auth?.passed();
      offer = await startLogin(link, exchange).opening();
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

/** Resolves to the answer to the proxy's challenge, if a probe draws one. */
async function probeForChallenge(
  link: Link,
  exchange: Exchange,
  sent: Offer | undefined,
): Promise<Offer | undefined> {
  const reply = await probe(link, exchange, sent);
  const offer = reply.status === 407 ? await answer(link, exchange, reply) : undefined;
  await link.renew();
  return offer;
}

function answer(link: Link, exchange: Exchange, reply: ResponseHead): Promise<Offer | undefined> {
  const { params, auth, secretLines: sent } = exchange;
  return answerOrLeave(params, auth as Authenticator, { attempt: link.attempt, reply, sent }, link.socket);
}

/** Tries an offer on a request that has no body. */
async function probe(link: Link, exchange: Exchange, offer: Offer | undefined): Promise<ResponseHead> {
  const { attempt, socket } = link;
  link.mute();
  attempt.waitingFor = 'did not answer';
  socket.write(exchange.renderProbe(link, offer), 'latin1');
  try {
    return await receiveReply(attempt, socket);
  } catch (error) {
    // The proxy had closed the connection as idle.
    if (!link.used || offer?.continues || codeOf(error) !== 'ECONNRESET') throw error;
    await link.renew();
    return probe(link, exchange, offer);
  }
}

/**
 * Whether a probe must go ahead of a body, to settle the login first. `bare` asks for one without a login, and
 * `unless offered` does so only if we have no login ready.
 */
function probeNeeded(link: Link, { params, isSmall, fits }: Exchange): 'none' | 'bare' | 'unless offered' {
  const proxy = link.proxy as ProxyServer;
  if (isSmall || isInOwnHandshake(params, proxy)) return 'none';
  const { auth, lastRequest } = link.memory;
  // A Digest nonce may have aged, which would show only after the body has gone.
  if (auth?.chosen?.challenge.scheme === 'digest') return 'bare';
  if (fits) return 'none';
  if (auth) return params.clientLogsInTo?.(proxy) && !link.hasLogin() ? 'none' : 'unless offered';
  // Most proxies that have not asked so far want no login, and some pass a probe on to the origin.
  return params.settings.auth(proxy) === undefined || lastRequest === 'answered' ? 'none' : 'unless offered';
}
