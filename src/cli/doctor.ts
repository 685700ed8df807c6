import { subscribe } from 'node:diagnostics_channel';
import http, { type IncomingMessage } from 'node:http';
import { type Socket, isIP } from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import type { DetailedPeerCertificate } from 'node:tls';
import { Deadline } from '../common/deadline';
import { ProxyError, codeOf, messageOf } from '../common/errors';
import { excuseUnreadBytes } from '../internals/handle';
import { OWN_DIAL } from '../internals/mocks';
import { DuplexEnd } from '../proxy/forward/duplex-end';
import type { Destination } from '../proxy/forward/ends';
import { Forwarder } from '../proxy/forward/forwarder';
import { describeStatus } from '../proxy/tunnel/failures';
import { openTunnel, ready, tunnelProxies } from '../proxy/tunnel/route';
import { type ConnectParams, ignore } from '../proxy/tunnel/route-attempt';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import type { Decision } from '../routing/decision';
import { decisionForUrl } from '../routing/explain';
import { describePacUrl } from '../routing/pac/error';
import type { Router } from '../routing/router';
import { type Target, isSecure, targetOfUrl } from '../routing/target';
import { describeRoute, speaksHttp } from '../settings/proxy-server';
import { parseProxySetting } from '../settings/proxy-setting';
import type { ProxySource } from '../settings/settings';
import {
  RENEGOTIATION_REMEDY,
  addHangUpRemedy,
  isUnknownIssuer,
  needsLegacyRenegotiation,
  trustRemedy,
} from '../settings/trust/remedy';
import { secure } from '../settings/trust/secure';
import { UsageError, paint, parseUrlArgument, print, printJson, printable, shownUrl } from './output';
import { findTraps } from './traps';

export async function doctor(router: Router, args: string[], json: boolean): Promise<number> {
  if (args.length !== 1) throw new UsageError('doctor needs one URL');
  const url = parseUrlArgument(args[0] as string);
  const target = targetOfUrl(url);
  if (target.port === 0) throw new UsageError('that scheme has no default port; write one in the URL');

  const steps: StepResult[] = [];
  const failures: string[] = [];
  // These are also the routes that were given up for the next.
  subscribe('proxywide:error', (event) => failures.push((event as { error: ProxyError }).error.message));
  if (!json) print(paint('bold', shownUrl(url)));
  const ok = await new Checkup(router, url, (result) => {
    steps.push(result);
    if (!json) print(lineFor(result));
  }).run();

  const isNews = (text: string): boolean => !steps.at(-1)?.detail.startsWith(text);
  const passedOver = failures.filter(isNews).map((message) => `A route was passed over. ${message}`);
  const notes = [...passedOver, ...findTraps(router, target).filter(isNews)];
  if (json) printJson({ url: shownUrl(url), ok, steps, notes });
  else for (const note of notes) print(`${paint('yellow', 'note')}  ${printable(note)}`);
  return ok ? 0 : 1;
}

function lineFor({ step, ok, ms, detail, code }: StepResult): string {
  const mark = ok ? paint('green', 'ok  ') : paint('red', 'FAIL');
  const time = paint('dim', `${ms} ms`.padStart(8));
  return `${mark}  ${step.padEnd(14)} ${time}  ${printable(code ? `${code}: ${detail}` : detail)}`;
}

/** OpenSSL's codes for first bytes that are no TLS record. */
const NOT_TLS = /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|RECORD_LAYER_FAILURE|UNKNOWN_PROTOCOL/;

interface StepResult {
  readonly step: string;
  readonly ok: boolean;
  readonly ms: number;
  readonly detail: string;
  readonly code?: string;
}

/** Walks the path that a request to one URL would take, with the same code, and reports each step. */
class Checkup {
  readonly #router: Router;
  readonly #url: URL;
  readonly #target: Target;
  readonly #onResult: (result: StepResult) => void;
  #since = performance.now();
  /** The step that a failure now would belong to. */
  #next = 'settings';
  #routes = '';
  #socket: Duplex | undefined;
  /** The proxy that has opened the tunnel, until the target has been heard from. */
  #proxy: string | undefined;

  constructor(router: Router, url: URL, onResult: (result: StepResult) => void) {
    this.#router = router;
    this.#url = url;
    this.#target = targetOfUrl(url);
    this.#onResult = onResult;
  }

  /** True if every step passed. */
  async run(): Promise<boolean> {
    try {
      this.#pass('settings', this.#describeSettings(), 'route');
      const decision = await decisionForUrl(this.#router, this.#url);
      const [proxy] = decision.routes[0] ?? [];
      this.#routes = decision.routes.map(describeRoute).join(', ');
      const lookupStep = proxy ? 'proxy DNS' : 'DNS';
      this.#pass('route', `${this.#routes} (${decision.reason})`, lookupStep);
      const { host } = proxy ?? this.#target;
      if (isIP(host)) this.#pass(lookupStep, `${host} needs no look-up`, 'TCP');
      await this.#connect(decision);
      return true;
    } catch (error) {
      const code = codeOf(error);
      this.#report({
        step: code === 'ERR_PROXY_AUTH' ? 'authentication' : this.#next,
        ok: false,
        detail: this.#describeFailure(error),
        code,
      });
      return false;
    } finally {
      this.#socket?.destroy();
    }
  }

  /** The error's message, with a remedy if it is one of Node's, which name none. */
  #describeFailure(error: unknown): string {
    if (needsLegacyRenegotiation(error)) {
      const cause =
        error instanceof ProxyError ? error.message : 'OpenSSL refuses unsafe legacy renegotiation.';
      return `${cause} ${RENEGOTIATION_REMEDY}.`;
    }
    if (this.#next === 'TLS' && NOT_TLS.test(codeOf(error) ?? ''))
      return `What came back by the route ${this.#routes} is not TLS. A proxy or filter may have sent a block or sign-in page, which a browser would show; or this port does not serve https.`;
    if (this.#proxy) addHangUpRemedy(error, this.#proxy);
    if (error instanceof ProxyError || !/^(DNS|TCP)$/.test(this.#next)) return messageOf(error);
    return `${messageOf(error)}. The route is direct; if this network needs a proxy, set HTTPS_PROXY and HTTP_PROXY.`;
  }

  async #connect(routing: Decision): Promise<void> {
    const { settings } = this.#router;
    const target = this.#target;
    const route = routing.routes[0] ?? [];
    const isForwarded =
      target.scheme === 'http' && speaksHttp(route.at(-1)) && settings.get('tunnel') !== 'always';
    const afterLogin = isForwarded ? 'response' : 'tunnel';
    const following = {
      DNS: 'TCP',
      'proxy DNS': 'TCP',
      TCP: route[0]?.scheme === 'https' ? 'proxy TLS' : afterLogin,
    };
    // A proxy that closes after a 407 is dialled again, which is no news.
    const seen = new Set<string>();
    const onStep: ConnectParams['onStep'] = (step, detail) => {
      if (seen.has(`${step} ${detail}`)) return;
      seen.add(`${step} ${detail}`);
      this.#pass(step, detail, following[step as 'TCP'] ?? afterLogin);
    };
    const params = { settings, target, onStep };
    if (isForwarded) {
      this.#socket = forwardedStream({ params, routing });
      return this.#request(this.#socket, true);
    }
    const tunnel = await openTunnel(new ConnectionSetup(params), routing);
    this.#socket = tunnel;
    this.#proxy = tunnelProxies.get(tunnel);
    if (target.scheme === 'tcp') return;
    if (isSecure(target.scheme)) await this.#handshake(tunnel);
    await this.#request(this.#socket, false);
  }

  async #handshake(tunnel: Socket): Promise<void> {
    this.#next = 'TLS';
    // Only to read the certificate of a peer that fails. Nothing is sent to one.
    const socket = secure(
      tunnel,
      this.#target.host,
      { rejectUnauthorized: false },
      this.#router.settings.certificates(),
    );
    this.#socket = excuseUnreadBytes(socket);
    this.#limit(socket);
    await ready(socket, 'secureConnect');
    this.#proxy = undefined;
    const issuer = issuerOf(socket.getPeerCertificate(true));
    if (socket.authorized)
      return this.#pass('TLS', `${socket.getProtocol()}, certificate issued by ${issuer}`, 'response');
    const code = String(socket.authorizationError);
    const message = isUnknownIssuer({ code })
      ? `The certificate is issued by ${issuer}, which is not trusted. If that is your proxy's, ${trustRemedy(this.#router.settings)}.`
      : `The certificate, issued by ${issuer}, is not valid for ${this.#target.host}. Check the host name and this machine's clock.`;
    throw Object.assign(new Error(message), { code });
  }

  async #request(socket: Duplex, isForwarded: boolean): Promise<void> {
    if (this.#next !== 'TCP' && this.#next !== 'proxy DNS' && this.#next !== 'proxy TLS')
      this.#next = 'response';
    this.#limit(socket);
    const options = {
      path: this.#target.path,
      headers: { host: this.#url.host, 'user-agent': 'proxywide-doctor' },
    };
    const { statusCode = 0, headers } = await new Promise<IncomingMessage>((resolve, reject) => {
      http
        .get({ ...options, createConnection: () => socket, [OWN_DIAL]: true } as http.RequestOptions, resolve)
        .on('error', reject);
    });
    const status = describeStatus(statusCode);
    const fromProxy = headers['x-squid-error'] ?? headers['proxy-status'];
    const mayBeProxys = isForwarded && (statusCode === 403 || statusCode >= 500);
    const caveat = mayBeProxys ? ', which may be from the proxy; an https URL would tell' : '';
    if (!fromProxy || statusCode < 400) return this.#pass('response', status + caveat, '');
    const remedy = "Ask the proxy's administrator, or add the host to NO_PROXY.";
    throw new ProxyError(
      'ERR_PROXY_REFUSED',
      `The proxy itself answered ${status} (${String(fromProxy)}). ${remedy}`,
    );
  }

  /** Fails the socket after the time limit. The set-up's own limit has a better message, so it comes first. */
  #limit(socket: Duplex): void {
    const ms = this.#router.settings.timeout();
    const error = Object.assign(
      new Error(`No answer in ${ms} ms. Check the target, or raise PROXYWIDE_TIMEOUT.`),
      { code: 'ETIMEDOUT' },
    );
    new Deadline(ms + 500, () => socket.destroy(error)).unref();
  }

  #describeSettings(): string {
    const { settings } = this.#router;
    const used = settings.proxyFor(this.#target.scheme);
    const certificates = settings.certificates();
    const sources = settings.certificateSources().map(({ name }) => name);
    settings.timeout();
    const parts = [
      used ? `${used.name}=${describeSetting(used)}` : `no proxy is set for ${this.#target.scheme}`,
      settings.noProxy() && `${settings.noProxy()?.name} is set`,
      settings.auth() && `PROXYWIDE_AUTH${typeof settings.auth() === 'function' ? '_FILE' : ''} is set`,
      certificates && `${sources.join(' and ')} adds ${certificates.length}`,
      `Node ${process.versions.node} on ${process.platform}`,
    ];
    return parts.filter(Boolean).join('; ');
  }

  #pass(step: string, detail: string, next: string): void {
    this.#report({ step, ok: true, detail });
    this.#next = next;
  }

  #report(result: Omit<StepResult, 'ms'>): void {
    const now = performance.now();
    this.#onResult({ ...result, ms: Math.round(now - this.#since) });
    this.#since = now;
  }
}

/** A stream on which a plain HTTP request reaches the destination by way of a forwarder. */
function forwardedStream(destination: Destination): Duplex {
  const requests = new PassThrough();
  const responses = new PassThrough();
  const end = new DuplexEnd();
  end.attach(Duplex.from({ readable: requests, writable: responses }));
  end.use(new Forwarder(end, () => destination));
  return Duplex.from({ readable: responses, writable: requests }).on('error', ignore);
}

function describeSetting({ name, value }: ProxySource): string {
  const setting = parseProxySetting(String(value), name);
  if (setting.kind === 'routes') return setting.routes.map(describeRoute).join(', ');
  if (setting.kind === 'schemes')
    return [...setting.routes].map(([key, route]) => `${key}=${describeRoute(route)}`).join(' ');
  if (setting.kind === 'deny') return 'deny';
  const first = setting.kind === 'pac' ? `pac+${describePacUrl(setting.url)}` : 'system';
  return setting.fallback ? `${first}, ${describeSetting({ name, value: setting.fallback })}` : first;
}

/** The issuer at the top of the chain that the peer sent. */
function issuerOf(leaf: DetailedPeerCertificate): string {
  let top = leaf;
  for (let depth = 0; depth < 10 && top.issuerCertificate; depth++) top = top.issuerCertificate;
  return `"${[top.issuer?.CN, top.issuer?.O].filter(Boolean).join(', ')}"`;
}
