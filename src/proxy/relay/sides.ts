import { Deadline } from '../../common/deadline';
import { ProxyError, codeOf, messageOf } from '../../common/errors';
import type { Decision } from '../../routing/decision';
import { type Target, isSecure, schemeOf, targetOfAbsoluteForm } from '../../routing/target';
import { authority, canonicalHost, parseAuthority } from '../../settings/host';
import { parseBasic } from '../../settings/login';
import { describeRoute, speaksHttp } from '../../settings/proxy-server';
import type { Destination, Upstream } from '../forward/ends';
import { type Exchange, forNextHop } from '../forward/exchange';
import { Forwarder, closedUnanswered } from '../forward/forwarder';
import type { Link } from '../forward/link';
import { fieldValue, fieldsOf, keepFields } from '../http1/fields';
import { HeadReader, REQUEST, type RequestHead, type ResponseHead, describeSize } from '../http1/head';
import { SOCKS_GRANTED, SocksHandshake, socksRefusal } from '../socks/server';
import { describeStatus, protocolFailure, socksReplyOf } from '../tunnel/failures';
import { ignore } from '../tunnel/route-attempt';
import { type ClientEnd, type Gate, KEEP_ALIVE_MS, LOOP_STATUS, clientOf } from './gate';
import type { RelayClient, RelayRequest } from './options';

const MAX_HEAD_BYTES = 64 * 1024;
/**
 * How long a client's end is kept back if it came along with the request. Such a client mostly waits for the
 * response, which many servers would give up on seeing the end.
 */
const END_DELAY_MS = 2000;
const ESTABLISHED = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');
const NO_TARGET = 'This is a proxy relay. Send CONNECT host:port, or an absolute URL.';
const FAULTS = {
  'not-http': NO_TARGET,
  'too-long': `The request's head has more than ${describeSize(MAX_HEAD_BYTES)}.`,
  'bad-chunk': 'The chunks of the body cannot be read.',
};

/** Serves one client that speaks HTTP: its forwarded requests by the engine, and its CONNECT by the gate. */
export class HttpSide extends Forwarder {
  protected override readonly requests: HeadReader<RequestHead> = new HeadReader(REQUEST, MAX_HEAD_BYTES);
  readonly #gate: Gate;
  readonly #end: ClientEnd;
  readonly #onRequest: () => void;
  readonly #client: RelayClient;
  /** The request under way, once it has been admitted. */
  #request: RelayRequest | undefined;
  #isAnswered = false;

  /** `onRequest` tells that the client has finished its handshake. */
  constructor(gate: Gate, end: ClientEnd, onRequest: () => void) {
    super(
      end,
      (head) => this.#destinationOf(head as RequestHead),
      (head, early) => void this.#connect(head, early).catch((error: unknown) => this.#refuse(error)),
    );
    this.#gate = gate;
    this.#end = end;
    this.#onRequest = onRequest;
    this.#client = clientOf(end.socket, 'http');
    end.socket.once('close', () => this.#finished());
  }

  protected override showFailure(error: unknown): void {
    if (this.exchange?.response) super.showFailure(error);
    else this.#refuse(error);
  }

  protected override rewriteHead(link: Link, exchange: Exchange, head: ResponseHead): string {
    const { status } = head;
    // HTTP/1.0 has no 1xx (RFC 9110 15.2).
    if (status < 200 && status !== 101)
      return exchange.head.version === 'HTTP/1.0' ? '' : renderResponse(head, undefined);
    this.#isAnswered = true;
    this.#gate.reportConnect(this.#request as RelayRequest, {
      route: describeRoute(link.attempt.route),
      status,
    });
    return status === 101 ? head.text : renderResponse(head, keepsClient(exchange));
  }

  protected override faultyResponse({ attempt, proxy }: Link, fault: string): void {
    if (proxy) return this.fail(protocolFailure(attempt, fault));
    const target = authority(attempt.params.target);
    const message = `The server ${target} ${fault}. Check the scheme and port of the URL, and try again.`;
    this.fail(new ProxyError('ERR_PROXY_PROTOCOL', message, { target, setting: undefined }));
  }

  protected override unreadableRequest(fault: keyof typeof FAULTS): void {
    if (this.exchange?.response) this.endClient();
    else this.fail(new Refusal(fault === 'too-long' ? 431 : 400, FAULTS[fault]));
  }

  protected override goesOnAfter(_link: Link, exchange: Exchange): boolean {
    this.#finished();
    return exchange.response?.done === true && exchange.body.done && keepsClient(exchange);
  }

  protected override passEnd(): void {
    if (this.exchange?.body.done) super.passEnd();
    else this.endClient();
  }

  protected override endCameWithInput(): void {
    if (this.exchange?.body.done) this.timer ??= new Deadline(END_DELAY_MS, () => this.end());
    else this.endClient();
  }

  /** The client's connection outlives its link. The next request dials again, and meets the fault if it lasts. */
  protected override idleLinkEnded(): void {}

  protected override unanswered(link: Link, exchange: Exchange): void {
    if (this.repeatIfStale(link, exchange)) return;
    // Whether to send it again is the client's choice, as on a stale connection of its own (RFC 9112 9.3.1).
    if (link.used && !exchange.heard) this.endClient();
    else this.fail(closedUnanswered(link));
  }

  #finished(): void {
    if (this.#isAnswered) this.#gate.reportClose(this.#request as RelayRequest);
    this.#isAnswered = false;
    this.#request = undefined;
  }

  #refuse(error: unknown): void {
    const request = this.#request;
    if (this.#end.socket.destroyed) return;
    this.#end.finish(renderRefusal(refusalFor(error), request?.method));
    if (!(error instanceof Refusal)) this.#gate.reportFailure(error, request);
  }

  async #connect(head: RequestHead, early: Buffer): Promise<void> {
    const address = parseAuthority(head.path);
    const target = address && this.#gate.router.targetOfTunnel(address);
    const request = await this.#admit(head, target);
    await this.#gate.tunnel(this.#end, request, target as Target, ESTABLISHED, early, userAgentLine(head));
  }

  async #destinationOf(head: RequestHead): Promise<Destination> {
    const resource = resourceOf(head);
    const request = await this.#admit(head, resource?.target);
    if (!resource) throw new Refusal(400, NO_TARGET);
    const lines = onwardLines(head, resource);
    let { target } = resource;
    if (head.upgrade !== undefined) {
      const scheme = schemeOf(isSecure(target.scheme), head.upgrade);
      target = this.#gate.targetOf(request, { ...target, scheme });
    }
    const decision = await this.#gate.decide(request, target, resource.ftp !== undefined);
    const params = {
      settings: this.#gate.router.settingsOf(decision),
      target,
      clientLines: userAgentLine(head),
      keepAliveMs: KEEP_ALIVE_MS,
    };
    const routing = resource.ftp ? byHttpProxy(decision, target) : decision;
    return { params, routing, lines, url: resource.ftp };
  }

  /** Checks a request and its login, and throws a refusal if either fails. */
  async #admit(head: RequestHead, target: Target | undefined): Promise<RelayRequest> {
    checkRequest(head);
    const client = this.#client;
    const login = parseBasic(fieldValue(head.lines, 'proxy-authorization'));
    if (!(await this.#gate.admits(login, client)))
      throw new Refusal(
        407,
        'The proxy relay needs its login. Without one, it serves only the user who runs it.',
      );
    if (!target) throw new Refusal(400, NO_TARGET);
    this.#onRequest();
    const { host, port } = target;
    this.#request = { host, port, method: head.method, username: login?.username, client };
    return this.#request;
  }
}

/** The routes that can fetch an ftp URL, since the relay itself does not speak FTP. */
function byHttpProxy(decision: Decision, target: Target): Decision {
  const routes = decision.routes.filter((route) => speaksHttp(route.at(-1)));
  if (routes.length > 0) return { ...decision, routes, key: `${decision.key} ftp` };
  const where = authority(target);
  const message = `Only an HTTP proxy can fetch an ftp URL for the proxy relay, and the route to ${where} has none (${decision.reason}). Have the client speak SOCKS5 to the relay, or go direct.`;
  throw new ProxyError('ERR_PROXY_CONFIG', message, { target: where });
}

/** Serves one client that speaks SOCKS5, until it is joined to its tunnel. `onRequest` is as for {@link HttpSide}. */
export function socksSide(gate: Gate, end: ClientEnd, onRequest: () => void): Upstream {
  const client = clientOf(end.socket, 'socks5');
  const handshake = new SocksHandshake(
    (bytes) => end.push(bytes),
    (login) => gate.admits(login, client),
  );
  let isWaitingForBytes = true;
  const serve = async (chunks: Buffer[], askForMore: () => void): Promise<void> => {
    isWaitingForBytes = false;
    const ask = await handshake.receive(chunks);
    isWaitingForBytes = ask === 'incomplete' && !end.socket.readableEnded;
    if (typeof ask === 'string') return isWaitingForBytes ? askForMore() : void end.push(null);

    const request = {
      host: ask.host,
      port: ask.port,
      method: 'CONNECT',
      username: ask.login?.username,
      client,
    };
    onRequest();
    try {
      await gate.tunnel(end, request, gate.router.targetOfTunnel(ask), SOCKS_GRANTED, ask.early, '');
    } catch (error) {
      if (end.socket.destroyed) return;
      end.finish(socksRefusal(error));
      gate.reportFailure(error, request);
    }
  };
  return {
    write: (chunks, done) => void serve(chunks, done),
    end: () => void (isWaitingForBytes && end.push(null)),
    resume: ignore,
    close: ignore,
  };
}

// What the relay checks and changes in the messages that it forwards. Its client and the next hop must never
// differ on where a message ends.

const FTP_PORT = 21;

/** What the absolute URL of a request names. */
interface Resource {
  readonly target: Target;
  /** The value for `Host`. */
  readonly host: string;
  /** An ftp URL, which only an HTTP proxy can fetch for us. */
  readonly ftp: string | undefined;
}

function resourceOf({ path }: RequestHead): Resource | undefined {
  const origin = /^(?:https?|wss?|ftp):\/\/[^/?#\\]+(?![^/?#])/i.exec(path)?.[0];
  if (origin === undefined || !URL.canParse(origin)) return undefined;
  const { host, hostname, port } = new URL(origin);
  const target = targetOfAbsoluteForm(path);
  if (target) return { target, host, ftp: undefined };
  const address = { host: canonicalHost(hostname) ?? hostname, port: Number(port || FTP_PORT) };
  return { target: { scheme: 'http', ...address }, host, ftp: path };
}

/** Throws for a request that RFC 9112 has a server reject. */
function checkRequest(head: RequestHead): void {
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
function onwardLines(head: RequestHead, { host }: Resource): string {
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
function userAgentLine(head: RequestHead): string {
  const agent = fieldValue(head.lines, 'user-agent');
  return agent ? `User-Agent: ${agent}\r\n` : '';
}

function renderResponse(head: ResponseHead, persistent: boolean | undefined): string {
  // Transfer-Encoding overrides Content-Length, which a proxy must then take off (RFC 9112 6.3).
  const lines = forNextHop(head, persistent, head.transferEncoding ? 'content-length' : undefined);
  return `HTTP/1.1 ${head.status} ${head.reason.slice(1).replace(/[\0\r]/g, ' ')}\r\n${lines}\r\n`;
}

/** Whether the client can send another request after this response, whose end it must be able to find. */
function keepsClient({ head, body, responseHead, isPersistent }: Exchange): boolean {
  const length = responseHead?.bodyLength(head.method);
  // Chunks are not part of HTTP/1.0 (RFC 9112 6.1).
  const isFaulty =
    length === 'chunked' && (head.version === 'HTTP/1.0' || responseHead?.version === 'HTTP/1.0');
  const cutsRequestOff = !body.done && !responseHead?.persistent;
  return isPersistent && length !== Infinity && !isFaulty && !cutsRequestOff;
}

/** An answer of the relay's own to what a client has sent. It is no failure of the way onward. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, text: string) {
    super(text);
    this.status = status;
  }
}

/** A 407 from upstream becomes 502: the client's login is for us, and is not what failed. */
function refusalFor(error: unknown): Refusal {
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
