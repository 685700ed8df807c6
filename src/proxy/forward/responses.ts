import { ProxyError } from '../../common/errors';
import { type Address, authority } from '../../settings/host';
import { HeadReader, RESPONSE, type ResponseHead, describeSize } from '../http1/head';
import { protocolFailure } from '../tunnel/failures';
import { unreadableHead } from '../tunnel/reply';
import type { ServerRole } from './ends';
import type { Exchange } from './exchange';
import type { Link } from './link';
import { concludeLogin } from './login';

/** The largest head of a forwarded request or response. */
export const MAX_HEAD_BYTES = 1024 * 1024;

/** What becomes of the bytes that a link receives. After any call but `pass`, the rest of them is left unread. */
interface ResponseListener {
  /** Bytes for the client. They may be the last of the response. */
  pass(bytes: Buffer): void;
  /** The proxy asks for a login. The 407's body has been put back. */
  challenged(head: ResponseHead): void;
  /** The origin has agreed to an upgrade. The 101 and what follows it have been put back. */
  switched(): void;
  failed(error: Error): void;
}

/** Reads the responses on a forwarder's links. A client in this process gets them byte for byte. */
export class ResponseReader {
  readonly #heads = new HeadReader(RESPONSE, MAX_HEAD_BYTES);
  readonly #listener: ResponseListener;
  readonly #server: ServerRole | undefined;

  constructor(listener: ResponseListener, server: ServerRole | undefined) {
    this.#listener = listener;
    this.#server = server;
  }

  read(link: Link, exchange: Exchange, bytes: Buffer): void {
    if (exchange.response) return this.#passBody(link, exchange, bytes, 0, undefined);
    exchange.heard = true;
    for (let at = 0; at < bytes.length && !link.isClosed;) {
      const head = this.#heads.read(bytes, at);
      if (head === 'incomplete') return;
      if (typeof head === 'string') return this.#unreadable(link, exchange, head);
      at = this.#heads.end;
      link.answered = true;
      if (head.status === 101) return this.#switch(link, exchange, head, bytes.subarray(at));
      if (head.status === 407 && link.proxy) {
        link.putBack(bytes.subarray(at));
        return this.#listener.challenged(head);
      }
      if (head.status >= 200) return this.begin(link, exchange, head, bytes, at);
      this.#passInterim(exchange, head);
    }
  }

  /** Passes on a final head, which ends at offset `at` of `bytes`, and the body from there. */
  begin(link: Link, exchange: Exchange, head: ResponseHead, bytes: Buffer, at: number): void {
    concludeLogin(link, exchange, head.status);
    if (this.#server && Number.isNaN(head.bodyLength(exchange.head.method)))
      return this.#listener.failed(badResponse(link, 'sent a Content-Length that cannot be read'));
    exchange.answered(head);
    this.#server?.answered(link.attempt.route, head.status);
    const text = this.#server?.renderResponse(head, keepsClient(exchange)) ?? head.text;
    this.#passBody(link, exchange, bytes, at, text);
  }

  #passBody(link: Link, { response }: Exchange, bytes: Buffer, from: number, head: string | undefined): void {
    const end = response?.take(bytes, from) ?? from;
    // Bytes that nobody asked for would be taken for the next response.
    if (end < bytes.length) link.disconnect();
    const isInPlace = head === undefined || (!this.#server && head.length <= from);
    const start = isInPlace ? from - (head?.length ?? 0) : from;
    const part = end - start === bytes.length ? bytes : bytes.subarray(start, end);
    this.#listener.pass(isInPlace ? part : Buffer.concat([Buffer.from(head, 'latin1'), part]));
  }

  #passInterim(exchange: Exchange, head: ResponseHead): void {
    // A request that is sent again after a 407 draws a second 100, on which the client would send its body again.
    if (head.status === 100 && exchange.hasContinued) return;
    exchange.hasContinued ||= head.status === 100;
    // HTTP/1.0 has no 1xx (RFC 9110 15.2).
    if (this.#server && exchange.head.version === 'HTTP/1.0') return;
    this.#listener.pass(Buffer.from(this.#server?.renderResponse(head, undefined) ?? head.text, 'latin1'));
  }

  #switch(link: Link, exchange: Exchange, head: ResponseHead, rest: Buffer): void {
    concludeLogin(link, exchange, head.status);
    const bytes = Buffer.concat([Buffer.from(head.text, 'latin1'), rest]);
    if (exchange.head.upgrade === undefined) {
      if (this.#server) return this.#listener.failed(badResponse(link, 'switched protocols (101) unasked'));
      return this.#passUnread(exchange, bytes);
    }
    this.#server?.answered(link.attempt.route, head.status);
    link.putBack(bytes);
    this.#listener.switched();
  }

  #unreadable(link: Link, exchange: Exchange, fault: 'not-http' | 'too-long'): void {
    const bytes = this.#heads.giveUp();
    if (link.proxy) return this.#listener.failed(unreadableHead(link.attempt, fault, bytes, MAX_HEAD_BYTES));
    if (!this.#server) return this.#passUnread(exchange, bytes);
    const what =
      fault === 'not-http'
        ? 'does not speak HTTP/1'
        : `sent a response head of more than ${describeSize(MAX_HEAD_BYTES)}`;
    this.#listener.failed(badResponse(link, what));
  }

  /** Leaves it to the client's own parser to take or refuse what its origin has sent. */
  #passUnread(exchange: Exchange, bytes: Buffer): void {
    exchange.answered(undefined);
    this.#listener.pass(bytes);
  }

  /** Forgets a head that was begun on a link that has gone. */
  reset(): void {
    this.#heads.giveUp();
  }
}

/** Whether a server's client can send another request after this response, whose end it must be able to find. */
export function keepsClient({ head, body, responseHead, isPersistent }: Exchange): boolean {
  const length = responseHead?.bodyLength(head.method);
  // Chunks are not part of HTTP/1.0 (RFC 9112 6.1).
  const isFaulty =
    length === 'chunked' && (head.version === 'HTTP/1.0' || responseHead?.version === 'HTTP/1.0');
  const cutsRequestOff = !body.done && !responseHead?.persistent;
  return isPersistent && length !== Infinity && !isFaulty && !cutsRequestOff;
}

export function headTooLarge(): ProxyError {
  const limit = describeSize(MAX_HEAD_BYTES);
  const message = `A request with a head of more than ${limit} cannot be forwarded to a proxy. Move the data to its body, or use https.`;
  return new ProxyError('ERR_PROXY_PROTOCOL', message, { setting: undefined });
}

/** The error for a response that cannot be passed on. */
function badResponse({ attempt, proxy }: Link, what: string): Error {
  return proxy
    ? protocolFailure(attempt, what)
    : originFailure(attempt.params.target, 'ERR_PROXY_PROTOCOL', what);
}

/** The error for an origin's fault, where there is no parser of the client's to meet it. */
export function originFailure(address: Address, code: string, what: string): ProxyError {
  const target = authority(address);
  const message = `The server ${target} ${what}. Check the scheme and port of the URL, and try again.`;
  return new ProxyError(code, message, { target, setting: undefined });
}
