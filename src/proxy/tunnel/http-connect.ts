import type { Socket } from 'node:net';
import { codeOf } from '../../common/errors';
import { lazy } from '../../common/lazy';
import { type Address, type ProxyServer, type Route, authority, canonicalHost } from '../../settings/host';
import { Authenticator } from '../auth/authenticator';
import type { Offer } from '../auth/challenges';
import { fieldValue, fieldsOf, keepFields } from '../http1/fields';
import type { ResponseHead } from '../http1/head';
import type { Answer } from './refusal';
import { receiveReply, skipBody } from './reply';
import type { ConnectParams, ReachableHop } from './route-attempt';

export const loadSecret = lazy(() => require('../auth/secret') as typeof import('../auth/secret'));
export const loadRefusal = lazy(() => require('./refusal') as typeof import('./refusal'));

/** Opens a CONNECT tunnel. A 407 that is for the client to answer ends it too, with that reply unread in the socket. */
export async function httpConnect(hop: ReachableHop, destination: Address): Promise<Socket> {
  const { attempt, proxy } = hop;
  const where = authority({ host: canonicalHost(destination.host) ?? '', port: destination.port });
  const { params } = attempt;
  let socket = await hop.reach();
  let reused = false;
  const auth = new Authenticator(hop, { method: 'CONNECT', uri: where }, () => socket.destroy());
  try {
    let offer = await auth.opening();
    for (;;) {
      const headersFor = params.settings.headersFunction();
      const asked = headersFor && (await loadSecret().askForHeaders(hop, headersFor));
      if (socket.destroyed) {
        socket = await hop.reach();
        reused = false;
      }
      attempt.waitingFor = 'did not answer CONNECT';
      const lines = connectLines(params, proxyLines(params, attempt.route, proxy, offer?.header, asked));
      socket.write(`CONNECT ${where} HTTP/1.1\r\nHost: ${where}\r\n${lines}\r\n`, 'latin1');
      const reply = await receiveReply(attempt, socket).catch((error: unknown) => {
        // Some proxies close after a 407 without saying so.
        if (reused && !offer?.continues && codeOf(error) === 'ECONNRESET') return undefined;
        throw error;
      });
      if (reply && reply.status !== 407) {
        auth.passed();
        if (mayBeRefusal(socket, reply))
          await loadRefusal().assertTunnel({ attempt, reply, sent: lines }, socket);
        if (proxy === attempt.route.at(-1)) attempt.reply = reply;
        return socket;
      }
      if (reply) {
        offer = await answerOrLeave(params, auth, { attempt, reply, sent: lines }, socket);
        if (!offer) {
          attempt.reply = reply;
          socket.unshift(reply.text, 'latin1');
          return socket;
        }
      }
      reused = reply !== undefined && (await skipBody(attempt, socket, reply));
      if (!reused) socket.destroy();
    }
  } finally {
    auth.finish();
  }
}

/** Whether the answer to CONNECT is anything but a 2xx that brings no page. */
function mayBeRefusal(socket: Socket, { status, lines }: ResponseHead): boolean {
  if (status < 200 || status > 299) return true;
  return socket.readableLength > 0 || /^content-(type|length):/im.test(lines);
}

const USER_AGENT = `proxywide node/${process.versions.node}`;

/** The lines that an HTTP proxy gets from us: a login, `proxyHeaders`, and the client's own if it is the last hop. */
export function proxyLines(
  params: ConnectParams,
  route: Route,
  proxy: ProxyServer,
  authorization: string | undefined,
  headers = params.settings.headerLines(proxy),
): string {
  const { clientLines = '' } = params;
  const login = authorization === undefined ? '' : `Proxy-Authorization: ${authorization}\r\n`;
  return merged(merged(login, headers), proxy === route.at(-1) ? clientLines : '');
}

/**
 * Completes the lines of a CONNECT. Like curl's it has `User-Agent`, without which some filters refuse it, and
 * `Proxy-Connection`, without which some proxies close in the middle of a login.
 */
function connectLines({ clientLines = '' }: ConnectParams, lines: string): string {
  const agent = fieldValue(clientLines, 'user-agent') ?? USER_AGENT;
  return merged(lines, `User-Agent: ${agent}\r\nProxy-Connection: keep-alive\r\n`);
}

/** `first`, and those of the `others` whose name it does not have. */
function merged(first: string, others: string): string {
  if (first === '' || others === '') return first + others;
  const taken = fieldsOf(first).map(({ name }) => name);
  return first + keepFields(others, (name) => !taken.includes(name));
}

/** Whether the client is logging in by itself, which an offer or a request of ours would break. */
export function isInOwnHandshake(
  { clientLogsInTo, clientLines = '' }: ConnectParams,
  proxy: ProxyServer,
): boolean {
  return clientLogsInTo?.(proxy) === true && fieldValue(clientLines, 'proxy-authorization') !== undefined;
}

/** Our answer to a 407, or undefined if the client is to see it and answer for itself. */
export async function answerOrLeave(
  params: ConnectParams,
  auth: Authenticator,
  challenge: Answer,
  socket: Socket,
): Promise<Offer | undefined> {
  if (isInOwnHandshake(params, auth.proxy)) return undefined;
  try {
    return await auth.answer(challenge.reply);
  } catch (error) {
    if (codeOf(error) === 'ERR_PROXY_AUTH' && params.clientLogsInTo?.(auth.proxy)) return undefined;
    throw await loadRefusal().withProxyWords(error, challenge, socket);
  }
}
