import { subscribe } from 'node:diagnostics_channel';
import http from 'node:http';
import { type Socket, isIP } from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import type { DetailedPeerCertificate } from 'node:tls';
import { Deadline } from '../common/deadline';
import { ProxyError, codeOf, ignore, messageOf } from '../common/errors';
import { checkRuntime } from '../hooks/install';
import { excuseUnreadBytes } from '../internals/handle';
import { OWN_DIAL } from '../internals/mocks';
import { describeRuntime } from '../internals/release';
import { type Destination, DuplexEnd } from '../proxy/forward/ends';
import { Forwarder } from '../proxy/forward/forwarder';
import { ready, tunnelProxies } from '../proxy/tunnel/route';
import { describeStatus } from '../proxy/tunnel/route-attempt';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import { decisionForUrl } from '../routing/explain';
import type { Router } from '../routing/router';
import { type Target, isSecure, targetOfUrl } from '../routing/target';
import type { Config } from '../settings/config';
import { describeRoute, speaksHttp } from '../settings/host';
import { preloadPath, withoutPreload } from '../settings/preload';
import { parseProxySetting } from '../settings/proxy-setting';
import { secure } from '../settings/trust/contexts';
import { addHangUpRemedy, addTrustRemedy, isUnknownIssuer, trustRemedy } from '../settings/trust/remedy';
import { PROXY_VARIABLES } from '../settings/variables';
import { findTraps } from './explain';
import { UsageError, paint, parseUrlArgument, print, printJson, printable, shownUrl } from './output';

/** `proxywide doctor`: takes the path that a request to one URL would take, with the same code, and reports each step. */
export async function doctor(router: Router, args: string[], json: boolean): Promise<number> {
  if (args.length !== 1) throw new UsageError('doctor needs one URL');
  const url = parseUrlArgument(args[0] as string);
  const target = targetOfUrl(url);
  if (target.port === 0) throw new UsageError('that scheme has no default port; write one in the URL');

  const report = new Report(json);
  subscribe('proxywide:error', (event) => report.errors.push((event as { error: ProxyError }).error));
  if (!json) print(paint('bold', shownUrl(url)));
  await walk(router, url, report).catch((error: unknown) => {
    if (!isUnknownIssuer(error)) addTrustRemedy(error, router.settings);
    report.fail(error);
  });

  const { ok, detail } = report.steps.at(-1) as Step;
  const isNews = (text: string): boolean => !detail.startsWith(text);
  const passedOver = report.errors.map(messageOf).filter(isNews);
  const notes = [
    ...passedOver.map((message) => `A route was passed over. ${message}`),
    ...describeRuntime(),
    ...findTraps(router, target).filter(isNews),
    ...shellNotes(router.settings, target),
  ];
  if (json) printJson({ url: shownUrl(url), ok, steps: report.steps, notes });
  else for (const note of notes) print(`${paint('yellow', 'note')}  ${printable(note)}`);
  return ok ? 0 : 1;
}

interface Step {
  readonly step: string;
  readonly ok: boolean;
  readonly ms: number;
  readonly detail: string;
  readonly code?: string;
}

class Report {
  readonly steps: Step[] = [];
  /** The failures that were announced, among them those of routes that were given up for the next. */
  readonly errors: ProxyError[] = [];
  /** The steps that are still to come. A failure belongs to the first. */
  ahead = ['settings', 'route'];
  readonly #isQuiet: boolean;
  #since = performance.now();

  constructor(isQuiet: boolean) {
    this.#isQuiet = isQuiet;
  }

  pass(step: string, detail: string): void {
    // A proxy that closes after a 407 is dialled again, which is no news.
    if (this.steps.some((other) => other.step === step && other.detail === detail)) return;
    // The last stays, since a chain takes it once for each proxy.
    this.ahead.splice(0, Math.min(this.ahead.indexOf(step) + 1, this.ahead.length - 1));
    this.#add(step, true, detail);
  }

  fail(error: unknown): void {
    const code = codeOf(error);
    const step = code === 'ERR_PROXY_AUTH' ? 'authentication' : (this.ahead[0] as string);
    // Node's own errors name no remedy.
    const isDirect = !(error instanceof ProxyError) && (step === 'DNS' || step === 'TCP');
    const remedy = '. The route is direct; if this network needs a proxy, set HTTPS_PROXY and HTTP_PROXY.';
    this.#add(step, false, messageOf(error) + (isDirect ? remedy : ''), code);
  }

  #add(step: string, ok: boolean, detail: string, code?: string): void {
    const ms = Math.round(performance.now() - this.#since);
    this.#since = performance.now();
    this.steps.push({ step, ok, ms, detail, code });
    const mark = ok ? paint('green', 'ok  ') : paint('red', 'FAIL');
    const time = paint('dim', `${ms} ms`.padStart(8));
    if (!this.#isQuiet)
      print(`${mark}  ${step.padEnd(14)} ${time}  ${printable(code ? `${code}: ${detail}` : detail)}`);
  }
}

async function walk(router: Router, url: URL, report: Report): Promise<void> {
  const { settings } = router;
  const target = targetOfUrl(url);
  report.pass('settings', describeSettings(settings, target));
  const routing = await decisionForUrl(router, url);
  report.pass('route', `${routing.routes.map(describeRoute).join(', ')} (${routing.reason})`);

  const route = routing.routes[0] ?? [];
  const [proxy] = route;
  const isForwarded =
    target.scheme === 'http' && speaksHttp(route.at(-1)) && settings.get('tunnel') !== 'always';
  const lookupStep = proxy ? 'proxy DNS' : 'DNS';
  const tlsStep = proxy?.scheme === 'https' ? ['proxy TLS'] : [];
  report.ahead = [lookupStep, 'TCP', ...tlsStep, isForwarded ? 'response' : 'tunnel'];
  const { host } = proxy ?? target;
  if (isIP(host)) report.pass(lookupStep, `${host} needs no look-up`);

  const params = { settings, target, onStep: report.pass.bind(report) };
  let socket = isForwarded
    ? forwardedStream({ params, routing })
    : await new ConnectionSetup(params).tunnel(routing);
  try {
    if (target.scheme === 'tcp') return;
    if (isSecure(target.scheme)) socket = await handshake(socket as Socket, target.host, settings, report);
    if (!isForwarded) report.ahead = ['response'];
    const status = await statusOf(url, limited(socket, settings));
    const errorPage = report.errors.find(({ statusCode }) => statusCode === status);
    if (isForwarded && errorPage) throw errorPage;
    const mayBeProxys = isForwarded && (status === 403 || status >= 500);
    const caveat = mayBeProxys ? ', which may be from the proxy; an https URL would tell' : '';
    report.pass('response', describeStatus(status) + caveat);
  } catch (error) {
    // After a TLS handshake, which shows that the target was reached, the socket is no longer the tunnel.
    const opener = tunnelProxies.get(socket as Socket);
    if (opener) addHangUpRemedy(error, opener);
    if (isForwarded && codeOf(error) === 'ECONNRESET' && !(error instanceof ProxyError))
      (error as Error).message =
        `The proxy ${describeRoute(route)} hung up, perhaps because the target did. An https URL would tell.`;
    throw error;
  } finally {
    socket.destroy();
  }
}

/** Names the settings in force, and throws if one cannot be used. */
function describeSettings(settings: Config, { scheme }: Target): string {
  const used = settings.proxyFor(scheme);
  if (used) checkRuntime();
  if (used?.error) throw used.error;
  if (used) parseProxySetting(String(used.value), used.name);
  settings.timeout();
  const certificates = settings.certificates();
  const sources = settings.certificateSources().map(({ name }) => name);
  const parts = [
    used ? `${used.name} is set` : `no proxy is set for ${scheme}`,
    settings.noProxy() && `${settings.noProxy()?.name} is set`,
    settings.auth() && `${(settings.find('auth') ?? settings.find('authFile'))?.name} is set`,
    certificates && `${sources.join(' and ')} adds ${certificates.length}`,
    `Node ${process.versions.node} on ${process.platform}`,
  ];
  return parts.filter(Boolean).join('; ');
}

/** OpenSSL's codes for first bytes that are no TLS record. */
const NOT_TLS = /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|RECORD_LAYER_FAILURE|UNKNOWN_PROTOCOL/;

async function handshake(tunnel: Socket, host: string, settings: Config, report: Report): Promise<Socket> {
  report.ahead = ['TLS'];
  // Only to read the certificate of a peer that fails. Nothing is sent to one.
  const socket = secure(tunnel, host, { rejectUnauthorized: false }, settings.certificates());
  limited(excuseUnreadBytes(socket), settings);
  await ready(socket, 'secureConnect').catch((error: Error) => {
    if (NOT_TLS.test(codeOf(error) ?? ''))
      error.message = `What came back from ${tunnelProxies.get(tunnel) ?? host} is not TLS. A proxy or filter may have sent a block or sign-in page, which a browser would show; or this port does not serve https.`;
    throw error;
  });
  const issuer = issuerOf(socket.getPeerCertificate(true));
  if (socket.authorized) {
    report.pass('TLS', `${socket.getProtocol()}, certificate issued by ${issuer}`);
    return socket;
  }
  socket.destroy();
  const code = String(socket.authorizationError);
  const message = isUnknownIssuer({ code })
    ? `The certificate is issued by ${issuer}, which is not trusted. If that is your proxy's, ${trustRemedy(settings)}.`
    : `The certificate, issued by ${issuer}, is not valid for ${host}. Check the host name and this machine's clock.`;
  throw Object.assign(new Error(message), { code });
}

function statusOf(url: URL, socket: Duplex): Promise<number> {
  const headers = { host: url.host, 'user-agent': 'proxywide-doctor' };
  const options = {
    path: targetOfUrl(url).path,
    headers,
    createConnection: (): Duplex => socket,
    [OWN_DIAL]: true,
  };
  return new Promise((resolve, reject) => {
    http.get(options, ({ statusCode = 0 }) => resolve(statusCode)).on('error', reject);
  });
}

/** Fails the socket after the time limit. The set-up's own limit has a better message, so it comes first. */
function limited(socket: Duplex, settings: Config): Duplex {
  const ms = settings.timeout();
  const error = new Error(`No answer in ${ms} ms. Check the target, or raise PROXYWIDE_TIMEOUT.`);
  new Deadline(ms + 500, () => socket.destroy(Object.assign(error, { code: 'ETIMEDOUT' }))).unref();
  return socket;
}

/** Says which programs in this shell would not take the route that was tried. */
function shellNotes(settings: Config, { scheme }: Target): string[] {
  const used = settings.proxyFor(scheme);
  if (!used || used.error) return [];
  const others = `git, curl and pnpm's own binary follow only the standard proxy variables. For any other setting, start them with "proxywide run".`;
  const { NODE_OPTIONS } = process.env;
  if (withoutPreload(NODE_OPTIONS, preloadPath() ?? '') !== NODE_OPTIONS)
    return PROXY_VARIABLES.includes(used.name) ? [] : [others];
  const node = `NODE_OPTIONS does not name the preload, so Node programs in this shell take this route only if they load proxywide themselves. "proxywide env" prints the line that adds it.`;
  return [node, others];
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

/** The issuer at the top of the chain that the peer sent. */
function issuerOf(leaf: DetailedPeerCertificate): string {
  let top = leaf;
  for (let depth = 0; depth < 10 && top.issuerCertificate; depth++) top = top.issuerCertificate;
  return `"${[top.issuer?.CN, top.issuer?.O].filter(Boolean).join(', ')}"`;
}
