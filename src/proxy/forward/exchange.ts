import { OWN_PROXY } from '../../routing/decision';
import { withSlash } from '../../routing/target';
import type { ProxyServer } from '../../settings/host';
import type { Authenticator } from '../auth/authenticator';
import type { Offer } from '../auth/challenges';
import { BodyCounter } from '../http1/body';
import { type Field, fieldsOf, keepFields, listOf } from '../http1/fields';
import type { Head, RequestHead, ResponseHead } from '../http1/head';
import { proxyLines } from '../tunnel/http-connect';
import type { ConnectParams } from '../tunnel/route-attempt';
import type { Destination } from './ends';
import type { Link } from './link';

// A body is kept, to go out again if the proxy turns the request away with a 407. A small one always is, and a
// larger one if we have a login to answer with.
const SMALL_BODY_BYTES = 64 * 1024;
const MAX_KEPT_BYTES = 8 * 1024 * 1024;
/** For all the bodies of the process together. */
const MAX_KEPT_IN_ALL_BYTES = 128 * 1024 * 1024;

let keptInAll = 0;

/** The methods that change nothing at the origin (RFC 9110 9.2.1). */
const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];
const ORIGIN = /^(?:https?|wss?):\/\/[^/?#]+/i;

/** One forwarded request and its response. */
export class Exchange {
  readonly head: RequestHead;
  readonly destination: Destination;
  readonly params: ConnectParams;
  readonly body: BodyCounter;
  /** The body so far. Undefined once the request can no longer be sent again. */
  kept: Buffer[] | undefined = [];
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
  readonly #rewrittenLines: string | undefined;
  #url: string | undefined;
  /** The lines that the proxy last got from us. */
  #ourLines = '';
  #keptSize = 0;

  /** `isForProxy` says that the client wrote the request for a proxy. */
  constructor(head: RequestHead, destination: Destination, isForProxy: boolean) {
    // Not from a polluted Object.prototype.
    const rewritten = Object.hasOwn(destination, 'rewritten') ? destination.rewritten : undefined;
    this.head = head;
    this.destination = destination;
    this.params = destination.params;
    this.body = new BodyCounter(head.bodyLength);
    this.tunnelled = head.upgrade !== undefined && rewritten?.url === undefined;
    this.#isForProxy = isForProxy;
    this.#rewrittenLines = rewritten?.lines;
    this.#url = rewritten?.url;
  }

  /** The path as an origin expects it, whichever form the client wrote. */
  get #path(): string {
    const { method, path } = this.head;
    if (path.startsWith('/') || path === '*') return path;
    const rest = path.replace(ORIGIN, '');
    // RFC 9112 3.2.4
    return rest === '' && method === 'OPTIONS' ? '*' : withSlash(rest);
  }

  /** The absolute form, which the link's proxy expects. It names the host that the client dialled. */
  urlOn({ origin }: Link): string {
    this.#url ??= this.#path === '*' ? origin : origin + this.#path;
    return this.#url;
  }

  get isSmall(): boolean {
    return this.head.bodyLength !== 'chunked' && this.head.bodyLength <= SMALL_BODY_BYTES;
  }

  /** The whole body is known to fit in what is kept. */
  get fits(): boolean {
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

  /** The lines whose values no message may show, should the proxy echo them. */
  get secretLines(): string {
    return this.#ourLines + this.head.lines;
  }

  /** The head as it goes out on this link. */
  render(link: Link): string {
    const { head, offer } = this;
    if (this.destination.routing === OWN_PROXY) return head.text;
    if (!link.proxy) return `${head.method} ${this.#path} ${head.version}\r\n${this.#linesForOrigin()}\r\n`;
    const ours = this.#makeOurLines(link, offer);
    let theirs = this.#rewrittenLines ?? head.lines;
    const replacesLogin = this.params.clientLines !== undefined || /^proxy-authorization:/im.test(ours);
    if (head.hasProxyAuthorization && replacesLogin)
      theirs = keepFields(theirs, (name) => name !== 'proxy-authorization');
    // A handshake goes on on this connection, whatever the client wants of it afterwards.
    const lines = withProxyLines(theirs, ours, offer?.opens === true);
    return `${head.method} ${this.urlOn(link)} ${head.version}\r\n${lines}\r\n`;
  }

  /** A HEAD request that tries an offer. `only-if-cached` forbids the proxy to ask the origin (RFC 9111). */
  renderProbe(link: Link, offer: Offer | undefined): string {
    const own = `Host: ${link.origin.slice('http://'.length)}\r\nCache-Control: only-if-cached\r\n`;
    const lines = withProxyLines(own, this.#makeOurLines(link, offer), true);
    return `HEAD ${this.urlOn(link)} HTTP/1.1\r\n${lines}\r\n`;
  }

  /** Keeps a part of the body, in case the request has to be sent again. */
  keep(bytes: Buffer, link: Link): void {
    if (!this.kept) return;
    const size = this.#keptSize + bytes.length;
    const hasRoom = size <= MAX_KEPT_BYTES && keptInAll < MAX_KEPT_IN_ALL_BYTES;
    if (size > SMALL_BODY_BYTES && !(hasRoom && link.hasLogin())) return this.#dropKept();
    this.#keptSize = size;
    keptInAll += bytes.length;
    // A copy, since the client may fill its buffer anew.
    this.kept.push(Buffer.from(bytes));
  }

  /** Takes the final response head. Without one, all that follows passes unread. */
  answered(head: ResponseHead | undefined): void {
    this.#dropKept();
    this.responseHead = head;
    this.response = new BodyCounter(head?.bodyLength(this.head.method) ?? NaN);
  }

  /** Frees what it holds, once its client has gone. */
  abandon(): void {
    this.auth?.finish();
    this.#dropKept();
  }

  #dropKept(): void {
    if (this.kept) keptInAll -= this.#keptSize;
    this.kept = undefined;
  }

  #makeOurLines({ attempt, proxy }: Link, offer: Offer | undefined): string {
    const { params, askedLines } = this;
    this.#ourLines = proxyLines(params, attempt.route, proxy as ProxyServer, offer?.header, askedLines);
    return this.#ourLines;
  }

  #linesForOrigin(): string {
    const { head } = this;
    if (this.#isForProxy) return this.#rewrittenLines ?? forNextHop(head, this.isPersistent);
    if (!head.hasProxyAuthorization && !head.proxyConnection) return head.lines;
    return keepFields(head.lines, (name) => name !== 'proxy-authorization' && name !== 'proxy-connection');
  }
}

// The fields that concern one connection only, and that a proxy does not pass on (RFC 9110 7.6.1).

const HOP_BY_HOP = /^(?:connection|keep-alive|proxy-(?:connection|authorization|authenticate))$/;
/** A sender must not be able to strip the fields that frame or address its message by listing them. */
const NEVER_DROPPED = ['content-length', 'transfer-encoding', 'host'];
/** Hop-by-hop too, but they hold for the next hop as well, since bodies and upgrades pass unchanged. */
const CARRIED = ['te', 'upgrade', 'http2-settings'];
/** A proxy consumes these whether or not `Connection` lists them. */
const CONSUMED = ['connection', 'proxy-authorization', 'proxy-connection'];
/** Nothing but a login, which is what a proxy mostly gets from us. */
const LOGIN_ALONE = /^(?:Proxy-Authorization:[^\n]*\n)?$/;

/** A head's lines for the next hop, with a `Connection` of our own. `drops` names further fields to leave out. */
export function forNextHop(head: Head, persistent: boolean | undefined, drops?: string): string {
  const listed = listOf(head.connection);
  const options = CARRIED.filter((name) => listed.includes(name));
  const dropped = new Set(listed.filter((name) => !options.includes(name) && !NEVER_DROPPED.includes(name)));
  const lines = keepFields(
    head.lines,
    (name) => name !== drops && !dropped.has(name) && !HOP_BY_HOP.test(name),
  );
  if (persistent !== undefined) options.unshift(persistent ? 'keep-alive' : 'close');
  return options.length === 0 ? lines : `${lines}Connection: ${options.join(', ')}\r\n`;
}

/**
 * Adds `ours`, which are for the proxy alone, to the lines of a request that it will forward. `Connection` lists
 * them, which has the proxy take them off. It would take off a field of the request's that has the same name, so
 * such a one of ours stays away. `keepsAlive` overrides the request's wish to close the connection.
 */
function withProxyLines(theirs: string, ours: string, keepsAlive: boolean): string {
  if (!keepsAlive && LOGIN_ALONE.test(ours)) return theirs + ours;
  const own = fieldsOf(theirs);
  const isTaken = ({ name }: Field): boolean =>
    !CONSUMED.includes(name) && own.some((field) => field.name === name);
  const added = fieldsOf(ours).filter((field) => !isTaken(field));
  const all = [...own, ...added];

  const options = all.filter(({ name }) => name === 'connection').flatMap(({ value }) => listOf(value));
  for (const { name, line } of added) if (!CONSUMED.includes(name)) options.push(line.slice(0, name.length));
  const kept = keepsAlive
    ? ['keep-alive', ...options.filter((option) => !/^(?:close|keep-alive)$/i.test(option))]
    : options;

  let lines = keepsAlive ? 'Proxy-Connection: keep-alive\r\n' : '';
  if (kept.length > 0) lines += `Connection: ${[...new Set(kept)].join(', ')}\r\n`;
  const stays = ({ name }: Field): boolean =>
    name !== 'connection' && !(keepsAlive && name === 'proxy-connection');
  return all.filter(stays).reduce((text, { line }) => text + line, '') + lines;
}
