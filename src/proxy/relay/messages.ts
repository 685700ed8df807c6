// What the relay checks and changes in the messages that it forwards. Its client and the next hop must never
// differ on where a message ends.
import { ProxyError, codeOf, messageOf } from '../../common/errors';
import { type Target, targetOfAbsoluteForm } from '../../routing/target';
import { canonicalHost } from '../../settings/host';
import { type Exchange, forNextHop } from '../forward/exchange';
import { fieldValue, fieldsOf, keepFields } from '../http1/fields';
import type { RequestHead, ResponseHead } from '../http1/head';
import { describeStatus, socksReplyOf } from '../tunnel/failures';

const FTP_PORT = 21;

/** What the absolute URL of a request names. */
interface Resource {
  readonly target: Target;
  /** The value for `Host`. */
  readonly host: string;
  /** An ftp URL, which only an HTTP proxy can fetch for us. */
  readonly ftp: string | undefined;
}

export function resourceOf({ path }: RequestHead): Resource | undefined {
  const origin = /^(?:https?|wss?|ftp):\/\/[^/?#\\]+(?![^/?#])/i.exec(path)?.[0];
  if (origin === undefined || !URL.canParse(origin)) return undefined;
  const { host, hostname, port } = new URL(origin);
  const target = targetOfAbsoluteForm(path);
  if (target) return { target, host, ftp: undefined };
  const address = { host: canonicalHost(hostname) ?? hostname, port: Number(port || FTP_PORT) };
  return { target: { scheme: 'http', ...address }, host, ftp: path };
}

/** Throws for a request that RFC 9112 has a server reject. */
export function checkRequest(head: RequestHead): void {
  const fault = faultIn(head);
  if (fault) throw new Refusal(400, `The request has ${fault}.`);
}

function faultIn(head: RequestHead): string | undefined {
  if (head.isMalformed) return 'a header line that is no field';
  if (/[^!-~\x80-\xff]/.test(head.path)) return 'a control character in its URL';
  if (fieldsOf(head.lines).filter(({ name }) => name === 'host').length > 1) return 'more than one Host';
  if (head.transferEncoding === '') {
    const isPlain = /^\d+$/.test(head.contentLength ?? '0') && !Number.isNaN(head.bodyLength);
    return isPlain ? undefined : 'a Content-Length that is not one number';
  }
  if (head.contentLength !== undefined) return 'both Content-Length and Transfer-Encoding';
  if (head.version === 'HTTP/1.0') return 'a Transfer-Encoding, which HTTP/1.0 lacks';
  const isChunkedOnce = head.bodyLength === 'chunked' && head.transferEncoding.split('chunked').length === 2;
  return isChunkedOnce ? undefined : 'a Transfer-Encoding that does not end in one "chunked"';
}

/** The request's lines for the next hop. `Host` comes from the URL (RFC 9112 3.2.2). */
export function onwardLines(head: RequestHead, { host }: Resource): string {
  const lines = `Host: ${host}\r\n${forNextHop(head, head.persistentWithProxy, 'host')}`;
  // RFC 9110 7.6.2
  const hops =
    head.method === 'OPTIONS' || head.method === 'TRACE' ? fieldValue(lines, 'max-forwards') : undefined;
  if (hops === undefined || !/^\d{1,9}$/.test(hops)) return lines;
  if (Number(hops) === 0)
    throw new Refusal(
      head.method === 'OPTIONS' ? 200 : 501,
      'This is a proxy relay, and Max-Forwards ends here.',
    );
  return `${keepFields(lines, (name) => name !== 'max-forwards')}Max-Forwards: ${Number(hops) - 1}\r\n`;
}

/** The line with which a CONNECT on the client's behalf names the client. */
export function userAgentLine(head: RequestHead): string {
  const agent = fieldValue(head.lines, 'user-agent');
  return agent ? `User-Agent: ${agent}\r\n` : '';
}

export function renderResponse(head: ResponseHead, persistent: boolean | undefined): string {
  // Transfer-Encoding overrides Content-Length, which a proxy must then take off (RFC 9112 6.3).
  const lines = forNextHop(head, persistent, head.transferEncoding ? 'content-length' : undefined);
  return `HTTP/1.1 ${head.status} ${head.reason.slice(1).replace(/[\0\r]/g, ' ')}\r\n${lines}\r\n`;
}

/** Whether the client can send another request after this response, whose end it must be able to find. */
export function keepsClient({ head, body, responseHead, isPersistent }: Exchange): boolean {
  const length = responseHead?.bodyLength(head.method);
  // Chunks are not part of HTTP/1.0 (RFC 9112 6.1).
  const isFaulty =
    length === 'chunked' && (head.version === 'HTTP/1.0' || responseHead?.version === 'HTTP/1.0');
  const cutsRequestOff = !body.done && !responseHead?.persistent;
  return isPersistent && length !== Infinity && !isFaulty && !cutsRequestOff;
}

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
