import { Deadline } from '../../common/deadline';
import { ProxyError, ignore } from '../../common/errors';
import type { Decision } from '../../routing/decision';
import { type Target, isSecure, schemeOf, targetOfAbsoluteForm, targetOfUrl } from '../../routing/target';
import { authority, describeRoute, parseAuthority, speaksHttp } from '../../settings/host';
import { parseBasic } from '../../settings/login';
import { type Destination, ESTABLISHED, type Upstream } from '../forward/ends';
import { type Exchange, forNextHop } from '../forward/exchange';
import { Forwarder, closedUnanswered } from '../forward/forwarder';
import type { Link } from '../forward/link';
import { fieldValue, keepFields } from '../http1/fields';
import { HeadReader, REQUEST, type RequestHead, type ResponseHead } from '../http1/head';
import { SOCKS_GRANTED, SocksHandshake } from '../socks/server';
import { type Gate, Refusal } from './gate';

const MAX_HEAD_BYTES = 64 * 1024;
/**
 * How long a client's end is kept back if it came along with the request. Such a client mostly waits for the
 * response, which many servers would give up on seeing the end.
 */
const END_DELAY_MS = 2000;
const FTP_PORT = 21;
const NO_LOGIN = 'The proxy relay needs its login. Without one, it serves only the user who runs it.';
const NO_TARGET = 'This is a proxy relay. Send CONNECT host:port, or an absolute URL.';
const FAULTS = {
  'not-http': NO_TARGET,
  'too-long': "The request's head has more than 64 KiB.",
  'bad-chunk': 'The chunks of the body cannot be read.',
};

/** Serves one client that speaks HTTP: its forwarded requests by the engine, and its CONNECT by the gate. */
export class HttpSide extends Forwarder {
  protected override readonly requests: HeadReader<RequestHead> = new HeadReader(REQUEST, MAX_HEAD_BYTES);
  readonly #gate: Gate;

  constructor(gate: Gate) {
    super(
      gate,
      (head) => destinationOf(gate, head as RequestHead),
      (head, early) => void connect(gate, head, early).catch((error: unknown) => gate.fail(error)),
    );
    this.#gate = gate;
  }

  protected override rewriteHead(link: Link, exchange: Exchange, head: ResponseHead): string {
    const { status } = head;
    // HTTP/1.0 has no 1xx (RFC 9110 15.2).
    if (status < 200 && status !== 101)
      return exchange.head.version === 'HTTP/1.0' ? '' : renderResponse(head, undefined);
    this.#gate.reportConnect({ route: describeRoute(link.attempt.route), status });
    return status === 101 ? head.text : renderResponse(head, keepsClient(exchange));
  }

  protected override faultyResponse({ attempt, proxy }: Link, fault: string): void {
    if (proxy) return this.fail(attempt.protocolFailure(fault));
    const target = authority(attempt.params.target);
    const message = `The server ${target} ${fault}. Check the scheme and port of the URL, and try again.`;
    this.fail(new ProxyError('ERR_PROXY_PROTOCOL', message, { target, setting: undefined }));
  }

  protected override unreadableRequest(fault: keyof typeof FAULTS): void {
    if (this.exchange?.response) this.endClient();
    else this.fail(new Refusal(fault === 'too-long' ? 431 : 400, FAULTS[fault]));
  }

  protected override goesOnAfter(_link: Link, exchange: Exchange): boolean {
    this.#gate.reportClose();
    return exchange.response?.done === true && exchange.body.done && keepsClient(exchange);
  }

  protected override takesEnd(cameWithInput: boolean): boolean {
    if (!this.exchange?.body.done) this.endClient();
    else if (cameWithInput) this.timer ??= new Deadline(END_DELAY_MS, () => this.end());
    else return false;
    return true;
  }

  /** The client's connection outlives its link. The next request dials again, and meets the fault if it lasts. */
  protected override idleLinkEnded(): void {}

  protected override unanswered(link: Link, exchange: Exchange): void {
    if (this.repeatIfStale(link, exchange)) return;
    // Whether to send it again is the client's choice, as on a stale connection of its own (RFC 9112 9.3.1).
    if (link.used && !exchange.heard) this.endClient();
    else this.fail(closedUnanswered(link));
  }
}

/** Checks a request and its login, and throws a refusal if either fails. */
async function admit(gate: Gate, head: RequestHead): Promise<void> {
  const fault = faultIn(head);
  if (fault) throw new Refusal(400, `The request has ${fault}.`);
  if (!(await gate.admits(parseBasic(head.values('proxy-authorization')[0]))))
    throw new Refusal(407, NO_LOGIN);
}

async function connect(gate: Gate, head: RequestHead, early: Buffer): Promise<void> {
  await admit(gate, head);
  const address = parseAuthority(head.path);
  if (!address) throw new Refusal(400, NO_TARGET);
  await gate.tunnel(address, ESTABLISHED, early, userAgentLine(head));
}

async function destinationOf(gate: Gate, head: RequestHead): Promise<Destination> {
  await admit(gate, head);
  const { method, path, upgrade } = head;
  const origin = /^(?:https?|wss?|ftp):\/\/[^/?#\\]+(?![^/?#])/i.exec(path)?.[0];
  if (origin === undefined || !URL.canParse(origin)) throw new Refusal(400, NO_TARGET);
  const url = new URL(origin);
  const lines = onwardLines(head, url.host);
  const agent = userAgentLine(head);
  let target = targetOfAbsoluteForm(path);
  if (!target) {
    target = { scheme: 'http', host: targetOfUrl(url).host, port: Number(url.port || FTP_PORT) };
    const { params, routing } = await gate.decide(method, target, 'ftp', agent);
    return { params, routing: byHttpProxy(routing, target), rewritten: { lines, url: path } };
  }
  if (upgrade !== undefined) target = { ...target, scheme: schemeOf(isSecure(target.scheme), upgrade) };
  const decided = await gate.decide(method, target, upgrade === undefined ? 'plain' : 'tunnel', agent);
  return { ...decided, rewritten: { lines, url: undefined } };
}

/** The routes that can fetch an ftp URL, since the relay itself does not speak FTP. */
function byHttpProxy(decision: Decision, target: Target): Decision {
  const routes = decision.routes.filter((route) => speaksHttp(route.at(-1)));
  if (routes.length > 0) return { ...decision, routes, key: `${decision.key} ftp` };
  const where = authority(target);
  const message = `Only an HTTP proxy can fetch an ftp URL for the proxy relay, and the route to ${where} has none (${decision.reason}). Have the client speak SOCKS5 to the relay, or go direct.`;
  throw new ProxyError('ERR_PROXY_CONFIG', message, { target: where });
}

/** Serves one client that speaks SOCKS5, until it is joined to its tunnel. */
export function socksSide(gate: Gate): Upstream {
  const handshake = new SocksHandshake(
    (bytes) => gate.push(bytes),
    (login) => gate.admits(login),
  );
  let isWaitingForBytes = true;
  const serve = async (chunks: Buffer[], askForMore: () => void): Promise<void> => {
    isWaitingForBytes = false;
    const ask = await handshake.receive(chunks);
    isWaitingForBytes = ask === 'incomplete' && !gate.socket.readableEnded;
    if (typeof ask === 'string') return isWaitingForBytes ? askForMore() : void gate.push(null);
    await gate.tunnel({ host: ask.host, port: ask.port }, SOCKS_GRANTED, ask.early, '');
  };
  return {
    write: (chunks, done) => void serve(chunks, done).catch((error: unknown) => gate.fail(error)),
    end: () => void (isWaitingForBytes && gate.push(null)),
    resume: ignore,
    close: ignore,
  };
}

// What the relay checks and changes in the messages that it forwards. Its client and the next hop must never
// differ on where a message ends.

/** What is wrong with a request that RFC 9112 has a server reject. */
function faultIn(head: RequestHead): string | undefined {
  if (head.isMalformed) return 'a header line that is no field';
  if (/[^!-~\x80-\xff]/.test(head.path)) return 'a control character in its URL';
  if (head.values('host').length > 1) return 'more than one Host';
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
function onwardLines(head: RequestHead, host: string): string {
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
  const [agent] = head.values('user-agent');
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
