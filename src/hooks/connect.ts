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
import { connectorFor, reportDirect } from '../sockets/dial';
import { DIAL_CONTEXT, type DialContext, type DialOptions, SPARED } from '../sockets/dial-context';
import { beforeHolding, holding, isTls } from '../sockets/hold';
import { deferToPassthrough, holdBesideMocks, passthroughContext } from './compat/mocks';
import { standsForProxy } from './compat/variables';
import { dialled } from './last-check';
import { type PendingRequest, STOPPED, findPending, handedOver, isAnyPending, state } from './state';
import { announcedDial } from './undici';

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

export function hookConnect(prototype: object): boolean {
  const wrap = (original: Connect): Connect =>
    function (...args) {
      // `net.connect()` hands its socket all arguments as one array.
      const list = Array.isArray(args[0]) ? (args[0] as unknown[]) : args;
      const listeners = list.slice(-1).filter((last) => typeof last === 'function');
      const options = optionsIn(list);
      const address = addressOf(options);
      dialled.set(this, 'identified'); // Unless `route()` takes it for other TCP.
      if (address) state.onDial?.(this, address);
      if (!address || options[OWN_DIAL]) return original.apply(this, args);
      const dial = { address, options, secure: isTls(this), socket: this };
      return route(dial, (changed) => original.apply(this, changed ? [changed, ...listeners] : args));
    };
  return patch(prototype, 'connect', wrap);
}

/** `proceed` calls the `connect()` beneath ours: as the client called it, or with other options. */
function route(dial: Dial, proceed: (options?: DialOptions) => Socket): Socket {
  const { address, options, secure, socket } = dial;
  const found = identify(dial);
  if (!found) {
    dialled.set(socket, address);
    const target: Target = { ...address, scheme: 'tcp' };
    if (state.isRunning) reportDirect(socket, { router: state.router, target, routing: LEFT_ALONE });
    return proceed();
  }
  if (found.routing === STOPPED || deferToPassthrough(socket, address, found)) return proceed();

  const context =
    state.fault && !isDirect(found.routing) ? { ...found, routing: failing(state.fault) } : found;
  const takesOver = found.toProxy && (found.router.proxyAt(found.target) || standsForProxy(found.target));
  const connector = connectorFor(context, options, secure, takesOver ? findPending : undefined);
  if (!connector) {
    proceed();
    return reportDirect(socket, context);
  }
  // With no mock in the process, this holds the socket and then calls the connector.
  holdBesideMocks(socket, (onLookup) => proceed(holding(options, onLookup)), connector);
  context.onHeld?.(socket);
  return socket;
}

/** What a dial is for, by the surest sign that the other hooks have left. Undefined leaves it alone, as other TCP. */
function identify(dial: Dial): DialContext | undefined {
  const { address, options } = dial;
  const tag = options[DIAL_CONTEXT];
  if (tag) return contextAt(tag(), address);
  // A request of `http` may be waiting for the same host, so undici's own dials are looked for first.
  const isUndicis = looksLikeUndicisDial(options);
  return (
    (isUndicis ? announcedDial(address, options.servername) : undefined) ??
    byPendingRequest(dial) ??
    announcedDial(address, options.servername) ??
    byHandedOverSocket(dial) ??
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

function byPendingRequest({ address, options: { servername }, socket }: Dial): DialContext | undefined {
  const late = handedOver.get(socket);
  if (!late && !isAnyPending(() => true)) return undefined;
  const found = findPending(address);
  if (found) return found.dial;
  if (isClientsProxy(state.router, address, late)) return toProxy(state.router, address);
  return servername ? findPending(address, undefined, servername)?.dial : undefined;
}

/** An agent may hand a request its socket first, and dial that later. */
function byHandedOverSocket({ address, socket }: Dial): DialContext | undefined {
  const late = handedOver.get(socket);
  // An agent that has changed the path dials a proxy of the program's own.
  const isForTarget = late && late.request.path === late.path && !state.router.bypass(address);
  return isForTarget || address.host === late?.request.host ? late?.contextFor(address) : undefined;
}

/** Whether the address is that of the configured proxy, or of the proxy of an agent whose request waits. */
function isClientsProxy(router: Router, address: Address, late?: PendingRequest): boolean {
  const isItsProxy = (pending?: PendingRequest): boolean =>
    pending?.ownProxy !== undefined && sameAddress(pending.ownProxy, address);
  return router.proxyAt(address) !== undefined || isItsProxy(late) || isAnyPending(isItsProxy);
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
  const policy = hasProxy && !client ? loadPolicy() : undefined;
  const routing = client ? router.routingFor(target) : policy?.routingForSocket(router, target, nameOf(dial));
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
  const isName = typeof servername === 'string' && servername !== '' && !isIP(servername);
  return isName && isIP(address.host) ? servername : undefined;
}

/** Reads the arguments of `connect()`: options, a path, or a port and a host. */
function optionsIn([first, second]: unknown[]): DialOptions {
  if (typeof first === 'object' && first !== null) return beforeHolding(first);
  return { port: first as number, host: typeof second === 'string' ? second : undefined };
}

/** Where the options lead. Undefined for a path, and for what Node will refuse by itself. */
function addressOf(options: DialOptions): Address | undefined {
  const [host, port] = [options.host || 'localhost', Number(options.port)];
  const isValid = Number.isInteger(port) && port > 0 && port < 65536 && typeof host === 'string';
  return isValid && !options.path ? { host, port } : undefined;
}
