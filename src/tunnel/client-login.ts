import type { Socket } from 'node:net';
import { codeOf } from '../common/errors';
import type { ProxyServer } from '../settings/proxy-url';
import type { Authenticator, Offer } from './auth/authenticator';
import { fieldValue } from './http1/fields';
import type { Reply } from './reply';
import type { ConnectParams, RouteAttempt } from './route-attempt';

/** Ends a CONNECT whose 407 goes to the client. The body is still in the socket. */
export class Challenged extends Error {
  readonly attempt: RouteAttempt;
  readonly socket: Socket;
  readonly reply: Reply;

  constructor(attempt: RouteAttempt, socket: Socket, reply: Reply) {
    super('The proxy asks the client for a login');
    this.attempt = attempt;
    this.socket = socket;
    this.reply = reply;
  }
}

/** Whether the client is logging in by itself, which an offer or a request of ours would break. */
export function isInOwnHandshake(
  { clientLogsInTo, headerLines = '' }: ConnectParams,
  proxy: ProxyServer,
): boolean {
  return clientLogsInTo?.(proxy) === true && fieldValue(headerLines, 'proxy-authorization') !== undefined;
}

/** Our answer to a 407, or undefined if the client is to see it and answer for itself. */
export async function answerOrLeave(
  params: ConnectParams,
  proxy: ProxyServer,
  auth: Authenticator,
  reply: Reply,
): Promise<Offer | undefined> {
  if (!params.clientLogsInTo?.(proxy)) return auth.answer(reply);
  if (isInOwnHandshake(params, proxy)) return undefined;
  try {
    return await auth.answer(reply);
  } catch (error) {
    if (codeOf(error) === 'ERR_PROXY_AUTH') return undefined;
    throw error;
  }
}
