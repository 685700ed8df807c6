import type { Socket } from 'node:net';
import { codeOf } from '../common/errors';
import { type Address, authority, canonicalHost } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import { Authenticator } from './auth/authenticator';
import { refusal } from './failures';
import type { RouteAttempt } from './route-attempt';
import { receiveReply, skipBody } from './wire';

/** The lines that an HTTP proxy gets from us: a login, `proxyHeaders`, and the client's own if it is the last hop. */
export function proxyLines(
  attempt: RouteAttempt,
  proxy: ProxyServer,
  authorization: string | undefined,
): string {
  const extra =
    attempt.params.settings.headerLines() +
    (proxy === attempt.route.at(-1) ? (attempt.params.headerLines ?? '') : '');
  if (authorization === undefined) return extra;
  return `Proxy-Authorization: ${authorization}\r\n${extra && extra.replace(/^proxy-authorization:.*\r\n/gim, '')}`;
}

/** Opens a CONNECT tunnel. `reconnect` gives a new connection to the proxy, for when a 407 ends this one. */
export async function httpConnect(
  attempt: RouteAttempt,
  connected: Socket,
  proxy: ProxyServer,
  destination: Address,
  reconnect: () => Promise<Socket>,
): Promise<Socket> {
  const where = authority({ host: canonicalHost(destination.host) ?? '', port: destination.port });
  const auth = new Authenticator(attempt, proxy, 'CONNECT', where);
  let socket = connected;
  let reused = false;
  try {
    let offer = await auth.opening();
    for (;;) {
      attempt.waitingFor = 'did not answer CONNECT';
      socket.write(
        `CONNECT ${where} HTTP/1.1\r\nHost: ${where}\r\n${proxyLines(attempt, proxy, offer?.header)}\r\n`,
        'latin1',
      );
      const reply = await receiveReply(attempt, socket).catch((error: unknown) => {
        // Some proxies close after a 407 without saying so.
        if (reused && !offer?.continues && codeOf(error) === 'ECONNRESET') return undefined;
        throw error;
      });
      if (reply && reply.status !== 407) {
        auth.passed();
        if (reply.status >= 200 && reply.status < 300) return socket;
        throw refusal(attempt, reply);
      }
      if (reply) offer = await auth.answer(reply);
      reused = reply !== undefined && (await skipBody(attempt, socket, reply));
      if (!reused) {
        socket.destroy();
        socket = await reconnect();
        attempt.reached = true;
      }
    }
  } finally {
    auth.finish();
  }
}
