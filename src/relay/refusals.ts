import { ProxyError, codeOf, messageOf } from '../common/errors';
import { describeStatus, socksReplyOf } from '../tunnel/failures';

export const LOOP_STATUS = 508;

/** An answer of the relay's own to what a client has sent. It is no failure of the way onward. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, text: string) {
    super(text);
    this.status = status;
  }
}

/** A 407 from upstream becomes 502: the client's login is for us, and is not what failed. */
export function refusalFor(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  const upstream = error instanceof ProxyError ? error.statusCode : undefined;
  const code = codeOf(error);
  // An error of the `filter` callback has no code, and its words are not for the client.
  if (code === undefined) return new Refusal(500, 'The proxy relay failed.');
  let status = 502;
  if (upstream !== undefined && [403, 503, 504, LOOP_STATUS].includes(upstream)) status = upstream;
  else if (code === 'ERR_PROXY_DENIED' || socksReplyOf(error) === 2) status = 403;
  else if (code === 'ETIMEDOUT') status = 504;
  return new Refusal(status, messageOf(error));
}

/** The response, after which the connection is closed. */
export function renderRefusal({ status, message }: Refusal, method?: string): Buffer {
  const lines = [
    `HTTP/1.1 ${describeStatus(status)}`,
    ...(status === 407 ? ['Proxy-Authenticate: Basic realm="proxywide"'] : []),
    // RFC 9209. A client of CONNECT shows no body, but proxywide shows this.
    `Proxy-Status: proxywide; details="${message.replace(/[^ -~]/g, '?').replace(/["\\]/g, '\\$&')}"`,
    'Content-Type: text/plain; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(message) + 1}`,
    'Connection: close',
  ];
  return Buffer.from(`${lines.join('\r\n')}\r\n\r\n${method === 'HEAD' ? '' : `${message}\n`}`);
}
