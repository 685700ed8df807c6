import type { Socket } from 'node:net';
import { codeOf } from '../common/errors';
import { lazy } from '../common/lazy';
import { type Address, authority, canonicalHost } from '../settings/host';
import type { ProxyServer } from '../settings/proxy-url';
import { Authenticator } from './auth/authenticator';
import { Challenged, answerOrLeave } from './client-login';
import { connectLines } from './proxy-lines';
import type { Reply } from './reply';
import type { RouteAttempt } from './route-attempt';
import { receiveReply, skipBody } from './wire';

const loadRefusal = lazy(() => require('./refusal') as typeof import('./refusal'));

/**
 * Opens a CONNECT tunnel. `reconnect` gives a new connection to the proxy, for when a 407 ends this one.
 * Rejects with {@link Challenged} if a 407 is for the client to answer.
 */
export async function httpConnect(
  attempt: RouteAttempt,
  connected: Socket,
  proxy: ProxyServer,
  destination: Address,
  reconnect: () => Promise<Socket>,
): Promise<Socket> {
  const where = authority({ host: canonicalHost(destination.host) ?? '', port: destination.port });
  let socket = connected;
  let reused = false;
  const auth = new Authenticator(attempt, proxy, { method: 'CONNECT', uri: where }, () => socket.destroy());
  try {
    let offer = await auth.opening();
    for (;;) {
      if (socket.destroyed) {
        socket = await reconnect();
        reused = false;
      }
      attempt.waitingFor = 'did not answer CONNECT';
      const lines = connectLines(attempt, proxy, offer?.header);
      socket.write(`CONNECT ${where} HTTP/1.1\r\nHost: ${where}\r\n${lines}\r\n`, 'latin1');
      const reply = await receiveReply(attempt, socket).catch((error: unknown) => {
        // Some proxies close after a 407 without saying so.
        if (reused && !offer?.continues && codeOf(error) === 'ECONNRESET') return undefined;
        throw error;
      });
      if (reply && reply.status !== 407) {
        auth.passed();
        if (reply.status < 200 || reply.status > 299) throw loadRefusal().refusal(attempt, reply, lines);
        if (mayBringPage(socket, reply))
          await loadRefusal().rejectBlockPage(attempt, socket, proxy, reply, lines);
        return socket;
      }
      if (reply) {
        offer = await answerOrLeave(attempt.params, proxy, auth, reply);
        if (!offer) throw new Challenged(attempt, socket, reply);
      }
      reused = reply !== undefined && (await skipBody(attempt, socket, reply));
      if (!reused) socket.destroy();
    }
  } finally {
    auth.finish();
  }
}

function mayBringPage(socket: Socket, { headers }: Reply): boolean {
  return socket.readableLength > 0 || headers.has('content-type') || headers.has('content-length');
}
