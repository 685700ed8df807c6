import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { Socket } from 'node:net';
import { pipeline } from 'node:stream';
import { DECISION, RoutingAgent } from '../agents/agent';
import { ProxyError, codeOf, messageOf } from '../common/errors';
import { type Target, isSecure, schemeOf, targetOfAbsoluteForm } from '../routing/target';
import { parseAuthority } from '../settings/host';
import { parseBasic } from '../settings/login';
import { describeRoute } from '../settings/proxy-setting';
import { type Gate, LOOP_STATUS, clientOf } from './gate';
import type { RelayRequest } from './options';

const HOP_BY_HOP = /^(connection|keep-alive|proxy-(connection|authorization|authenticate)|te|upgrade)$/i;

interface Refusal {
  readonly status: number;
  readonly text: string;
}

const NO_LOGIN: Refusal = { status: 407, text: 'The proxy relay needs its login.' };
const NO_TARGET: Refusal = {
  status: 400,
  text: 'This is a proxy relay. Send CONNECT host:port, or an absolute URL.',
};

/** Serves CONNECT and forwarded requests. `onRequest` tells that a client has finished its handshake. */
export function createHttpSide(
  gate: Gate,
  idleTimeout: number,
  onRequest: (socket: Socket) => void,
): http.Server {
  const agent = new RoutingAgent(gate.router, { keepAlive: true });
  const server = http.createServer({ requestTimeout: 0, requireHostHeader: false, maxHeaderSize: 64 * 1024 });
  server.timeout = idleTimeout;
  // Node adds a second to this one, which must still fit a timer.
  server.keepAliveTimeout = Math.min(idleTimeout, 2 ** 30);

  const admit = async (
    incoming: IncomingMessage,
    target: Target | undefined,
  ): Promise<RelayRequest | Refusal> => {
    const client = clientOf(incoming.socket, 'http');
    const login = parseBasic(incoming.headers['proxy-authorization']);
    if (!(await gate.admits(login, client))) return NO_LOGIN;
    if (!target) return NO_TARGET;
    onRequest(incoming.socket);
    return {
      host: target.host,
      port: target.port,
      method: incoming.method ?? '',
      username: login?.username,
      client,
    };
  };

  const tunnel = async (
    incoming: IncomingMessage,
    early: Buffer,
    target: Target | undefined,
    grant: (upstream: Socket) => void,
  ): Promise<void> => {
    const { socket } = incoming;
    if (early.length > 0) socket.unshift(early);
    const request = await admit(incoming, target);
    if ('status' in request) return refuseOn(socket, request);
    gate.tunnel(socket, request, target as Target, grant, (error) => refuseOn(socket, refusalFor(error)));
  };

  server.on('connect', (incoming: IncomingMessage, socket: Socket, early: Buffer) => {
    const address = parseAuthority(incoming.url ?? '');
    const grant = (): unknown => socket.write('HTTP/1.1 200 Connection established\r\n\r\n');
    void tunnel(incoming, early, address && gate.router.targetOfTunnel(address), grant);
  });

  server.on('upgrade', (incoming: IncomingMessage, _: Socket, early: Buffer) => {
    const named = targetOfAbsoluteForm(incoming.url ?? '');
    const target =
      named && !isSecure(named.scheme)
        ? { ...named, scheme: schemeOf(false, incoming.headers.upgrade) }
        : undefined;
    const lines = pairsOf(incoming.rawHeaders).map(([name, value]) =>
      /^proxy-/i.test(name) ? '' : `${name}: ${value}\r\n`,
    );
    const head = `${incoming.method} ${target?.path} HTTP/1.1\r\n${lines.join('')}\r\n`;
    void tunnel(incoming, early, target, (upstream) => upstream.write(head, 'latin1'));
  });

  const onForward = async (incoming: IncomingMessage, response: ServerResponse): Promise<void> => {
    const target = targetOfAbsoluteForm(incoming.url ?? '');
    const request = await admit(incoming, target);
    if ('status' in request) return refuseWith(response, request);
    try {
      await forward(gate, agent, request, target as Target, incoming, response);
    } catch (error) {
      if (response.destroyed) return;
      refuseWith(response, refusalFor(error));
      gate.report.failed(error, request);
    }
  };
  // The origin, not we, says whether a body is welcome.
  for (const event of ['request', 'checkContinue']) {
    server.on(
      event,
      (incoming: IncomingMessage, response: ServerResponse) => void onForward(incoming, response),
    );
  }
  return server.on('close', () => agent.destroy());
}

async function forward(
  gate: Gate,
  agent: RoutingAgent,
  request: RelayRequest,
  target: Target,
  incoming: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const decision = await gate.decide(request, target);
  if (response.destroyed) return;
  const { host, port, path, scheme } = target;
  // RFC 9112 has a proxy take the host from the URL.
  const hostLine = ['Host', new URL(incoming.url as string).host];
  const headers = [...hostLine, ...endToEnd(incoming, /^host$/i)];
  const options = { host, port, path, method: incoming.method, headers, agent, [DECISION]: decision };
  const outgoing = (isSecure(scheme) ? https : http).request(options);
  outgoing.on('continue', () => response.writeContinue());
  response.once('close', () => response.writableFinished || outgoing.destroy());
  incoming.pipe(outgoing);

  const answer = await new Promise<IncomingMessage>((resolve, reject) =>
    outgoing.on('response', resolve).on('error', reject),
  );
  response.sendDate = false;
  response.writeHead(
    answer.statusCode ?? 502,
    answer.statusMessage,
    endToEnd(answer, /^transfer-encoding$/i),
  );
  gate.report.connected(request, describeRoute(decision.routes[0] ?? []));
  pipeline(answer, response, () => gate.report.closed(request));
}

function pairsOf(raw: string[]): [string, string][] {
  return raw.flatMap((name, index): [string, string][] =>
    index % 2 === 0 ? [[name, raw[index + 1] ?? '']] : [],
  );
}

function endToEnd({ rawHeaders, headers }: IncomingMessage, also: RegExp): string[] {
  // A client must not be able to strip the headers that frame its body by listing them.
  const listed = (headers.connection ?? '')
    .toLowerCase()
    .split(/\s*,\s*/)
    .filter((name) => !/^(content-length|transfer-encoding)$/.test(name));
  const isDropped = (name: string): boolean =>
    HOP_BY_HOP.test(name) || also.test(name) || listed.includes(name.toLowerCase());
  return pairsOf(rawHeaders)
    .filter(([name]) => !isDropped(name))
    .flat();
}

/** A 407 from upstream becomes 502: the client's login is for us, and is not what failed. */
function refusalFor(error: unknown): Refusal {
  const upstream = error instanceof ProxyError ? error.statusCode : undefined;
  const code = codeOf(error);
  let status = 502;
  if (upstream !== undefined && [403, 503, 504, LOOP_STATUS].includes(upstream)) status = upstream;
  else if (code === 'ERR_PROXY_DENIED' || /SOCKS5 reply 2/.test(messageOf(error))) status = 403;
  else if (code === 'ETIMEDOUT') status = 504;
  // An error of the `filter` callback has no code, and its words are not for the client.
  return code === undefined
    ? { status: 500, text: 'The proxy relay failed.' }
    : { status, text: messageOf(error) };
}

function headersFor({ status, text }: Refusal): Record<string, string> {
  return {
    ...(status === 407 ? { 'Proxy-Authenticate': 'Basic realm="proxywide"' } : {}),
    // RFC 9209. A client of CONNECT shows no body, but proxywide shows this.
    'Proxy-Status': `proxywide; details="${text.replace(/[^ -~]/g, '?').replace(/["\\]/g, "'")}"`,
    'Content-Type': 'text/plain; charset=utf-8',
    'Content-Length': String(Buffer.byteLength(text) + 1),
    Connection: 'close',
  };
}

function refuseWith(response: ServerResponse, refusal: Refusal): void {
  if (response.headersSent) response.destroy();
  else response.writeHead(refusal.status, headersFor(refusal)).end(`${refusal.text}\n`);
}

export function refuseOn(socket: Socket, refusal: Refusal): void {
  const lines = Object.entries(headersFor(refusal)).map(([name, value]) => `${name}: ${value}\r\n`);
  socket.write(
    `HTTP/1.1 ${refusal.status} ${http.STATUS_CODES[refusal.status]}\r\n${lines.join('')}\r\n${refusal.text}\n`,
  );
  socket.resume().destroySoon();
}
