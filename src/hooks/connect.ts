// The one place that routes a dial. Every client passes `net.Socket.prototype.connect`, TLS ones too.
import type { Socket } from 'node:net';
import { isRouteObserved } from '../common/events';
import { lazy, loadNet } from '../common/lazy';
import { patch } from '../common/patch';
import { isCalledFrom } from '../internals/callers';
import { OWN_DIAL } from '../internals/mocks';
import { looksLikeUndicisDial } from '../internals/undici';
import { OWN_PROXY, announce, connectionReports, direct, failing, isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, sameAddress } from '../routing/target';
import { type Address, canonicalHost } from '../settings/host';
import { SPARED } from '../sockets/agents/request-context';
import { connectorFor, reportDirect, takeoverFor } from '../sockets/dial';
import { DIAL_CONTEXT, type DialContext, type DialOptions } from '../sockets/dial-context';
import { beforeHolding, holding, isTls } from '../sockets/hold';
import { deferToPassthrough, holdBesideMocks, passthroughContext } from './compat/mocks';
import { isGrpcPlaceholder, isSchemeTakenForHost } from './compat/variables';
import { STOPPED, dialled, handedOver, pendingRequests, state } from './state';
import { announcedDial } from './undici/channels';

const loadPolicy = lazy(
  () => require('../routing/socket-policy') as typeof import('../routing/socket-policy'),
);

const LEFT_ALONE = direct('it is not HTTP, and PROXYWIDE_SOCKETS leaves it alone');

/** One call of `connect()`. */
interface Dial {
  readonly address: Address;
  readonly options: DialOptions;
  readonly secure: boolean;
  readonly socket: Socket;
}

type Connect = (this: Socket, ...args: unknown[]) => Socket;

/** Calls the `connect()` beneath ours: as the client called it, or with other options. */
type Proceed = (options?: DialOptions) => Socket;

export function hookConnect(prototype: object): boolean {
  const wrap = (original: Connect): Connect =>
    function (...args) {
      const { options, listeners } = readArguments(args);
      const proceed: Proceed = (changed) => original.apply(this, changed ? [changed, ...listeners] : args);
      const address = addressOf(options);
      dialled.set(this, 'identified');
      return address ? route(this, address, options, proceed) : proceed();
    };
  return patch(prototype, 'connect', wrap);
}

function route(socket: Socket, address: Address, options: DialOptions, proceed: Proceed): Socket {
  const secure = isTls(socket);
  const found = identify({ address, options, secure, socket });
  if (!found) {
    dialled.set(socket, address);
    const target: Target = { ...address, scheme: 'tcp' };
    if (state.isRunning) reportDirect(socket, { router: state.router, target, routing: LEFT_ALONE });
    return proceed();
  }
  if (found.routing === STOPPED || deferToPassthrough(socket, address, found)) return proceed();

  const context =
    state.fault && !isDirect(found.routing) ? { ...found, routing: failing(state.fault) } : found;
  const connector =
    context.toProxy && isConfiguredProxy(context.router, context.target)
      ? takeoverFor(context, options, (asked, taken) => pendingRequests.find(asked, taken))
      : connectorFor(context, options, secure);
  // With no mock in the process, this holds the socket and then calls the connector.
  if (connector) holdBesideMocks(socket, (onLookup) => proceed(holding(options, onLookup)), connector);
  else {
    proceed();
    reportDirect(socket, context);
  }
  context.onSocket?.(socket, connector !== undefined);
  return socket;
}

/** What a dial is for, by the surest sign that the other hooks have left. Undefined leaves it alone, as other TCP. */
function identify(dial: Dial): DialContext | undefined {
  const { address, options, socket } = dial;
  const tag = options[DIAL_CONTEXT];
  if (tag) return contextAt(tag(), address);
  // A request of `http` may be waiting for the same host, so undici's own dials are looked for first.
  const isUndicis = looksLikeUndicisDial(options);
  return (
    (isUndicis ? announcedDial(address, options.servername) : undefined) ??
    byPendingRequest(dial) ??
    announcedDial(address, options.servername) ??
    handedOver.get(socket)?.(address) ??
    passthroughContext(address) ??
    (state.isRunning ? byDialAlone(state.router, dial) : undefined)
  );
}

/** A request's context for the address that its agent dials, which may be a proxy or one that it has looked up. */
function contextAt(requested: DialContext, address: Address): DialContext {
  const { router, routing } = requested;
  if (sameAddress(requested.target, address) || routing === STOPPED) return requested;
  if (requested.toProxy || isClientsProxy(router, address)) return toProxy(router, address);
  const target = { ...requested.target, ...address };
  // An address stands for the name that the agent has looked up. Any other host is where the request really goes.
  const { isIP } = loadNet();
  const isLookedUp =
    isIP(address.host) && !isIP(requested.target.host) && requested.target.host !== 'localhost';
  if (isLookedUp || routing === SPARED) return { ...requested, target };
  return { ...requested, target, routing: router.routingFor(target) };
}

/** Whether a client that dials this address wants the configured proxy, so that its request is ours to route. */
function isConfiguredProxy(router: Router, address: Address): boolean {
  return router.proxyAt(address) !== undefined || isGrpcPlaceholder(address) || isSchemeTakenForHost(address);
}

function byPendingRequest({ address, options }: Dial): DialContext | undefined {
  if (!pendingRequests.any()) return undefined;
  const found = pendingRequests.find(address);
  if (found) return found.dial;
  if (isClientsProxy(state.router, address)) return toProxy(state.router, address);
  return options.servername ? pendingRequests.find(address, undefined, options.servername)?.dial : undefined;
}

function isClientsProxy(router: Router, address: Address): boolean {
  return router.proxyAt(address) !== undefined || pendingRequests.hasOwnProxyAt(address);
}

function toProxy(router: Router, address: Address): DialContext {
  return { router, target: { ...address, scheme: 'tcp' }, routing: OWN_PROXY, toProxy: true };
}

/** For a dial that no request is known for: HTTP/2, an undici that we do not hear, as under Bun, or other TCP. */
function byDialAlone(router: Router, dial: Dial): DialContext | undefined {
  const hasProxy = router.settings.proxySources().length > 0;
  const client =
    hasProxy || isRouteObserved() || connectionReports(router.settings) ? httpClientOf(dial) : undefined;
  if (client === 'undici' && (router.proxyAt(dial.address) || isCalledFrom('undicisSocks', 18)))
    return toProxy(router, dial.address);
  const target: Target = { ...dial.address, scheme: client ? (dial.secure ? 'https' : 'http') : 'tcp' };
  const routing = client
    ? router.routingFor(target)
    : hasProxy
      ? loadPolicy().routingForSocket(router, target, nameOf(dial))
      : undefined;
  if (canonicalHost(target.host) !== undefined) announce(target, routing ?? LEFT_ALONE);
  return routing && { router, target, routing, needsTunnel: client === 'http2' ? 'h2' : undefined };
}

function httpClientOf({ options, secure }: Dial): 'http2' | 'undici' | undefined {
  const { ALPNProtocols } = options;
  if (secure && Array.isArray(ALPNProtocols) && (ALPNProtocols as unknown[]).includes('h2')) return 'http2';
  if (looksLikeUndicisDial(options)) return 'undici';
  // A program may have taken `http2.connect` before we patched it.
  return isCalledFrom('http2', 16) ? 'http2' : undefined;
}

/** The name of a host that the client has looked up by itself, as nodemailer does. */
function nameOf({ address, options: { servername } }: Dial): string | undefined {
  const { isIP } = loadNet();
  return isIP(address.host) && typeof servername === 'string' && !isIP(servername)
    ? servername || undefined
    : undefined;
}

/** Reads the arguments of `connect()` on a socket, in `net` or in `tls`: options, a path, or a port and a host. */
export function readArguments(args: unknown[]): { options: DialOptions; listeners: unknown[] } {
  // `net.connect()` hands its socket all of them as one array.
  const list = Array.isArray(args[0]) ? (args[0] as unknown[]) : args;
  const [first, second] = list;
  const listeners = list.slice(-1).filter((last) => typeof last === 'function');
  if (typeof first === 'object' && first !== null) return { options: beforeHolding(first), listeners };
  return {
    options: { port: first as number, host: typeof second === 'string' ? second : undefined },
    listeners,
  };
}

/** Where the options lead. Undefined for a dial of ours, for a path, and for what Node will refuse by itself. */
export function addressOf(options: DialOptions): Address | undefined {
  if (options[OWN_DIAL] || options.path) return undefined;
  const [host, port] = [options.host || 'localhost', Number(options.port)];
  return Number.isInteger(port) && port > 0 && port < 65536 && typeof host === 'string'
    ? { host, port }
    : undefined;
}
