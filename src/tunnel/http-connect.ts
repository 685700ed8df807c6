import type { Socket } from 'node:net';
import { codeOf } from '../errors';
import { type Address, authority, canonicalHost } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import { Authenticator } from './auth/authenticator';
import { refusal } from './failures';
import type { Leg } from './leg';
import { receiveReply, skipBody } from './wire';

/** The lines that an HTTP proxy gets from us: a login, `proxyHeaders`, and the client's own if it is the last hop. */
export function proxyLines(leg: Leg, proxy: ProxyServer, authorization: string | undefined): string {
  const extra =
    leg.job.settings.headerLines() + (proxy === leg.route.at(-1) ? (leg.job.headerLines ?? '') : '');
  if (authorization === undefined) return extra;
  return `Proxy-Authorization: ${authorization}\r\n${extra && extra.replace(/^proxy-authorization:.*\r\n/gim, '')}`;
}

/** Opens a CONNECT tunnel. `reconnect` gives a new connection to the proxy, for when a 407 ends this one. */
export async function httpConnect(
  leg: Leg,
  connected: Socket,
  proxy: ProxyServer,
  destination: Address,
  reconnect: () => Promise<Socket>,
): Promise<Socket> {
  const where = authority({ host: canonicalHost(destination.host) ?? '', port: destination.port });
  const auth = new Authenticator(leg, proxy, 'CONNECT', where);
  let socket = connected;
  let reused = false;
  try {
    let offer = await auth.opening();
    for (;;) {
      leg.waitingFor = 'did not answer CONNECT';
      socket.write(
        `CONNECT ${where} HTTP/1.1\r\nHost: ${where}\r\n${proxyLines(leg, proxy, offer?.header)}\r\n`,
        'latin1',
      );
      const reply = await receiveReply(leg, socket).catch((error: unknown) => {
        // Some proxies close after a 407 without saying so.
        if (reused && !offer?.continues && codeOf(error) === 'ECONNRESET') return undefined;
        throw error;
      });
      if (reply && reply.status !== 407) {
        auth.passed();
        if (reply.status >= 200 && reply.status < 300) return socket;
        throw refusal(leg, reply);
      }
      if (reply) offer = await auth.answer(reply);
      reused = reply !== undefined && (await skipBody(leg, socket, reply));
      if (!reused) {
        socket.destroy();
        socket = await reconnect();
        leg.reached = true;
      }
    }
  } finally {
    auth.finish();
  }
}
