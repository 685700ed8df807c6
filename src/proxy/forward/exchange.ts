import { type Target, originOf, withSlash } from '../../routing/target';
import { canonicalHost } from '../../settings/host';
import type { Authenticator, Offer } from '../auth/authenticator';
import { BodyCounter } from '../http1/body';
import { keepFields } from '../http1/fields';
import type { RequestHead, ResponseHead } from '../http1/head';
import { proxyLines } from '../tunnel/http-connect';
import type { ConnectParams } from '../tunnel/route-attempt';
import type { Destination } from './ends';
import { forNextHop, withProxyLines, withoutProxyLines } from './hop-by-hop';
import type { Link } from './link';

/** How much of a body is kept, to go out again if the proxy turns the request away with a 407. */
const MAX_KEPT_BYTES = 64 * 1024;

/** The methods that change nothing at the origin (RFC 9110 9.2.1). */
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];
const ORIGIN = /^(?:https?|wss?):\/\/[^/?#]+/i;

const origins = new WeakMap<Target, string>();

/** One forwarded request and its response. */
export class Exchange {
  readonly head: RequestHead;
  readonly destination: Destination;
  readonly params: ConnectParams;
  readonly body: BodyCounter;
  /** The body so far. Undefined once the request can no longer be sent again. */
  kept: Buffer[] | undefined = [];
  /** How much of the body may be kept. */
  keepLimit = MAX_KEPT_BYTES;
  /** Its body is too big to keep, and goes before the proxy has said what login it wants. */
  mayBeChallenged = false;
  auth: Authenticator | undefined;
  offer: Offer | undefined;
  /** What a `proxyHeaders` function has given for it. */
  askedLines: string | undefined;
  /** It needs a connection to the origin itself, since proxies do not forward an upgrade. */
  tunnelled: boolean;
  /** A byte has come back since it was last sent. */
  heard = false;
  /** The client has been given `100 Continue`. */
  hasContinued = false;
  /** Both are present from the final response head on. */
  responseHead: ResponseHead | undefined;
  response: BodyCounter | undefined;
  readonly #isForProxy: boolean;
  #url: string | undefined;
  #keptSize = 0;

  /** `isForProxy` says that the client wrote the request for a proxy. */
  constructor(head: RequestHead, destination: Destination, isForProxy: boolean) {
    this.head = head;
    this.destination = destination;
    this.params = destination.params;
    this.body = new BodyCounter(head.bodyLength);
    this.tunnelled = head.upgrade !== undefined && destination.url === undefined;
    this.#isForProxy = isForProxy;
    this.#url = destination.url;
  }

  /** The path as an origin expects it, whichever form the client wrote. */
  get path(): string {
    const { method, path } = this.head;
    if (path.startsWith('/') || path === '*') return path;
    const rest = path.replace(ORIGIN, '');
    // RFC 9112 3.2.4
    return rest === '' && method === 'OPTIONS' ? '*' : withSlash(rest);
  }

  /** The absolute form, which a proxy expects. It names the host that the client dialled. */
  get url(): string {
    if (this.#url !== undefined) return this.#url;
    const { path } = this;
    this.#url = httpOrigin(this.params.target) + (path === '*' ? '' : path);
    return this.#url;
  }

  /** The value of `Host` that goes with the URL. */
  get host(): string {
    return httpOrigin(this.params.target).slice('http://'.length);
  }

  /** The whole body is known to fit in what is kept. */
  get isSmall(): boolean {
    return this.head.bodyLength !== 'chunked' && this.head.bodyLength <= MAX_KEPT_BYTES;
  }

  /** It does no harm if the origin gets it twice, and we still have all of it. */
  get isRepeatable(): boolean {
    return SAFE_METHODS.includes(this.head.method) && this.isSmall && this.kept !== undefined;
  }

  /** The client means to send another request on its connection. */
  get isPersistent(): boolean {
    return this.#isForProxy ? this.head.persistentWithProxy : this.head.persistent;
  }

  /** The head as it goes out on this link. */
  render(link: Link): string {
    const { method, version, text } = this.head;
    if (this.destination.verbatim) return text;
    return link.proxy
      ? `${method} ${this.url} ${version}\r\n${this.#linesForProxy(link, link.proxy)}\r\n`
      : `${method} ${this.path} ${version}\r\n${this.#linesForOrigin()}\r\n`;
  }

  /** Whether `size` more bytes would end the chance to send the request again. */
  overflows(size: number): boolean {
    return this.kept !== undefined && this.#keptSize + size > this.keepLimit;
  }

  /** Keeps a part of the body, in case the request has to be sent again. */
  keep(bytes: Buffer): void {
    if (this.overflows(bytes.length)) this.kept = undefined;
    this.#keptSize += bytes.length;
    // A copy, since the client may fill its buffer anew.
    this.kept?.push(Buffer.from(bytes));
  }

  /** Takes the final response head. Without one, all that follows passes unread. */
  answered(head: ResponseHead | undefined): void {
    this.kept = undefined;
    this.responseHead = head;
    this.response = new BodyCounter(head?.bodyLength(this.head.method) ?? NaN);
  }

  #linesForProxy({ attempt }: Link, proxy: NonNullable<Link['proxy']>): string {
    const { head, params, offer } = this;
    const ours = proxyLines(params, attempt.route, proxy, offer?.header, this.askedLines);
    let theirs = this.destination.lines ?? head.lines;
    const replacesLogin = params.clientLines !== undefined || /^proxy-authorization:/im.test(ours);
    if (head.hasProxyAuthorization && replacesLogin)
      theirs = keepFields(theirs, (name) => name !== 'proxy-authorization');
    // A handshake goes on on this connection, whatever the client wants of it afterwards.
    return withProxyLines(theirs, ours, offer?.opens === true);
  }

  #linesForOrigin(): string {
    const { head } = this;
    if (this.destination.lines !== undefined) return this.destination.lines;
    if (this.#isForProxy) return forNextHop(head, this.isPersistent);
    return head.hasProxyAuthorization || head.proxyConnection ? withoutProxyLines(head.lines) : head.lines;
  }
}

/** Returns `http://host[:port]` for a target. Cached, since each request needs it. */
function httpOrigin(target: Target): string {
  let origin = origins.get(target);
  if (origin === undefined) {
    origin = originOf({ scheme: 'http', host: canonicalHost(target.host) ?? '', port: target.port });
    origins.set(target, origin);
  }
  return origin;
}
