import type { Socket } from 'node:net';
import { clearTimeout, setTimeout } from '../../common/timers';
import type { ProxyServer } from '../../settings/proxy-url';
import { dialProxy, secureProxy } from '../dial';
import { RouteAttempt } from '../route-attempt';
import { receiveReply } from '../wire';
import { parseChallenges } from './challenges';
import type { LoginCheck } from './lockout/use';
import type { Handshake, Offer, RequestLine } from './offer';

type Result = Awaited<LoginCheck['result']>;

/** A name under `.invalid` is nobody's, and this one is too long for DNS, so the proxy need ask no server about it. */
const NOWHERE = 'proxywide-only-checks-that-the-proxy-takes-its-login-and-wants-no-page.invalid';
const REQUEST: RequestLine = { method: 'HEAD', uri: `http://${NOWHERE}/` };
const LONGEST_CHECK = 10_000;
const MOST_LEGS = 4;

/** Logs in for a page that does not exist, which the proxy answers by itself. Undefined for the later hops of a chain. */
export function checkLogin(
  { params, route, reason }: RouteAttempt,
  proxy: ProxyServer,
  start: (request: RequestLine) => Handshake,
): LoginCheck | undefined {
  if (proxy !== route[0]) return undefined;
  const attempt = new RouteAttempt({ ...params, onStep: undefined }, [proxy], reason);
  const cancel = (): void => {
    clearTimeout(timer);
    attempt.close();
  };
  const timer = setTimeout(cancel, Math.min(LONGEST_CHECK, params.settings.timeout() / 2));
  const result = run(attempt, proxy, start).catch((): Result => 'unclear');
  return { result: result.finally(cancel), cancel };
}

async function run(
  attempt: RouteAttempt,
  proxy: ProxyServer,
  start: (request: RequestLine) => Handshake,
): Promise<Result> {
  const plain = await dialProxy(attempt, proxy);
  const socket = proxy.scheme === 'https' ? await secureProxy(attempt, plain, proxy) : plain;
  // Whoever waits for the check keeps the process alive.
  socket.unref();
  const handshake = start(REQUEST);
  try {
    let offer: Offer | undefined = await handshake.first();
    for (let leg = 0; offer && leg < MOST_LEGS; leg++) {
      send(attempt, socket, offer);
      const { status, headers } = await receiveReply(attempt, socket);
      // A proxy may forbid or redirect before it looks at a login. It tries to fetch only afterwards.
      if (status !== 407) return status >= 500 && status !== 501 && !offer.opens ? 'accepted' : 'unclear';
      const scheme: string = offer.header.slice(0, offer.header.indexOf(' ')).toLowerCase();
      const challenges = parseChallenges(headers.get('proxy-authenticate') ?? []);
      offer = await handshake.next?.(challenges.find((challenge) => challenge.scheme === scheme));
    }
    return 'refused';
  } finally {
    handshake.end?.();
  }
}

function send({ params }: RouteAttempt, socket: Socket, { header }: Offer): void {
  const extra = params.settings.headerLines().replace(/^proxy-authorization:.*\r\n/gim, '');
  socket.write(
    `HEAD ${REQUEST.uri} HTTP/1.1\r\nHost: ${NOWHERE}\r\nCache-Control: only-if-cached\r\n` +
      `Proxy-Connection: keep-alive\r\nProxy-Authorization: ${header}\r\n${extra}\r\n`,
    'latin1',
  );
}
