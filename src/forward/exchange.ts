import { originOf, targetOfAbsoluteForm, withSlash } from '../routing/target';
import { canonicalHost } from '../settings/host';
import type { Authenticator, Offer } from '../tunnel/auth/authenticator';
import { BodyCounter } from '../tunnel/body';
import { proxyLines } from '../tunnel/http-connect';
import type { ConnectParams } from '../tunnel/route-attempt';
import type { Link } from './link';
import { type RequestHead, withoutProxyLines } from './request-head';

/** How much of a body is kept, to go out again if the proxy turns the request away with a 407. */
export const MAX_KEPT = 64 * 1024;

/** One forwarded request and its response. */
export class Exchange {
  readonly head: RequestHead;
  readonly params: ConnectParams;
  readonly body: BodyCounter;
  /** The body so far. Undefined once the request can no longer be sent again. */
  kept: Buffer[] | undefined = [];
  auth: Authenticator | undefined;
  offer: Offer | undefined;
  /** The start of a response head that has not ended yet. */
  partial: Buffer | undefined;
  /** Present from the final response head on. */
  response: BodyCounter | undefined;
  #keptSize = 0;

  constructor(head: RequestHead, params: ConnectParams) {
    this.head = head;
    this.params = params;
    this.body = new BodyCounter(head.bodyLength);
  }

  /** The path as an origin expects it, whichever form the client wrote. */
  get path(): string {
    const { path } = this.head;
    return path.startsWith('/') || path === '*'
      ? path
      : (targetOfAbsoluteForm(path)?.path ?? withSlash(path));
  }

  /** The absolute form, which a proxy expects. It names the host that the client dialled. */
  get url(): string {
    const { path } = this;
    const { host, port } = this.params.target;
    return originOf({ scheme: 'http', host: canonicalHost(host) ?? '', port }) + (path === '*' ? '' : path);
  }

  /** The whole body is known to fit in what is kept. */
  get isSmall(): boolean {
    return this.head.bodyLength !== 'chunked' && this.head.bodyLength <= MAX_KEPT;
  }

  /** The head as it goes out on this link. */
  render({ attempt, proxy }: Link): string {
    const { method, version, lines } = this.head;
    if (!proxy) return this.renderForOrigin();
    const ours = proxyLines(attempt, proxy, this.offer?.header);
    let theirs = this.offer || attempt.params.headerLines !== undefined ? withoutProxyLines(lines) : lines;
    // A handshake goes on on this connection, whatever the client wants of it afterwards.
    if (this.offer?.opens) theirs = theirs.replace(/^(connection:[ \t]*)close/im, '$1keep-alive');
    return `${method} ${this.url} ${version}\r\n${theirs}${ours}\r\n`;
  }

  renderForOrigin(): string {
    const { method, version, lines } = this.head;
    return `${method} ${this.path} ${version}\r\n${withoutProxyLines(lines)}\r\n`;
  }

  /** Whether `size` more bytes would end the chance to send the request again. */
  overflows(size: number): boolean {
    return this.kept !== undefined && this.#keptSize + size > MAX_KEPT;
  }

  keep(bytes: Buffer): void {
    if (this.overflows(bytes.length)) this.kept = undefined;
    this.#keptSize += bytes.length;
    // A copy, since the client may fill its buffer anew.
    this.kept?.push(Buffer.from(bytes));
  }

  /** Takes the final response head, and returns the counter for what follows it. */
  answered(status: number, head: string): BodyCounter {
    this.kept = undefined;
    let length: number | 'chunked' = Infinity;
    if (this.head.method === 'HEAD' || status === 204 || status === 304) length = 0;
    else if (/\ntransfer-encoding:[^\n]*chunked/i.test(head)) length = 'chunked';
    else length = Number(/\ncontent-length:[ \t]*(\d+)/i.exec(head)?.[1] ?? length);
    return (this.response = new BodyCounter(length));
  }
}
