import { ProxyError } from '../common/errors';
import { Forwarder } from '../forward/forwarder';
import type { Destination, ServerRole } from '../forward/roles';
import type { Decision } from '../routing/decision';
import { type Target, isSecure, schemeOf } from '../routing/target';
import { authority, parseAuthority } from '../settings/host';
import { parseBasic } from '../settings/login';
import { type Route, describeRoute } from '../settings/proxy-setting';
import { speaksHttp } from '../settings/proxy-url';
import { fieldValue } from '../tunnel/http1/fields';
import type { RequestHead } from '../tunnel/http1/head';
import { describeSize } from '../tunnel/http1/head-reader';
import type { ClientEnd } from './client-end';
import { type Gate, clientOf } from './gate';
import { checkRequest, onwardLines, renderResponse, resourceOf, userAgentLine } from './messages';
import type { RelayRequest } from './options';
import { Refusal, refusalFor, renderRefusal } from './refusals';

const MAX_REQUEST_HEAD = 64 * 1024;
const ESTABLISHED = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');
const NO_TARGET = 'This is a proxy relay. Send CONNECT host:port, or an absolute URL.';

/** Serves one client that speaks HTTP: its forwarded requests by the engine, and its CONNECT by the gate. */
export class HttpSide implements ServerRole {
  readonly maxHead = MAX_REQUEST_HEAD;
  readonly renderResponse = renderResponse;
  readonly forwarder: Forwarder;
  readonly #gate: Gate;
  readonly #end: ClientEnd;
  readonly #onRequest: () => void;
  /** The request under way, once it has been admitted. */
  #request: RelayRequest | undefined;
  #isAnswered = false;

  /** `onRequest` tells that the client has finished its handshake. */
  constructor(gate: Gate, end: ClientEnd, onRequest: () => void) {
    this.#gate = gate;
    this.#end = end;
    this.#onRequest = onRequest;
    this.forwarder = new Forwarder(end, (head) => this.#destinationOf(head as RequestHead), {
      connect: (head, early): void =>
        void this.#connect(head, early).catch((error: unknown) => this.refuse(error)),
      server: this,
    });
    end.socket.once('close', () => this.finished());
  }

  answered(route: Route, status: number): void {
    this.#isAnswered = true;
    this.#gate.report.connected(this.#request as RelayRequest, describeRoute(route), status);
  }

  finished(): void {
    if (this.#isAnswered) this.#gate.report.closed(this.#request as RelayRequest);
    this.#isAnswered = false;
    this.#request = undefined;
  }

  reject(fault: 'not-http' | 'too-long' | 'bad-chunk'): void {
    if (fault === 'too-long')
      this.refuse(new Refusal(431, `The request's head has more than ${describeSize(MAX_REQUEST_HEAD)}.`));
    else
      this.refuse(
        new Refusal(400, fault === 'not-http' ? NO_TARGET : 'The chunks of the body cannot be read.'),
      );
  }

  refuse(error: unknown): void {
    const request = this.#request;
    if (this.#end.socket.destroyed) return;
    this.#end.push(renderRefusal(refusalFor(error), request?.method));
    this.#end.push(null);
    if (!(error instanceof Refusal)) this.#gate.report.failed(error, request);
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
    if (head.upgrade !== undefined)
      target = this.#gate.targetOf(request, {
        ...target,
        scheme: schemeOf(isSecure(target.scheme), head.upgrade),
      });
    const decision = await this.#gate.decide(request, target, resource.ftp !== undefined);
    const params = { settings: this.#gate.router.settings, target, headerLines: userAgentLine(head) };
    return {
      params,
      routing: resource.ftp ? byHttpProxy(decision, target) : decision,
      lines,
      url: resource.ftp,
    };
  }

  async #admit(head: RequestHead, target: Target | undefined): Promise<RelayRequest> {
    checkRequest(head);
    const client = clientOf(this.#end.socket, 'http');
    const login = parseBasic(fieldValue(head.lines, 'proxy-authorization'));
    if (!(await this.#gate.admits(login, client))) throw new Refusal(407, 'The proxy relay needs its login.');
    if (!target) throw new Refusal(400, NO_TARGET);
    this.#onRequest();
    const { host, port } = target;
    return (this.#request = { host, port, method: head.method, username: login?.username, client });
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
