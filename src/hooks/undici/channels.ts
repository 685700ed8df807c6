// Covers every other undici dispatcher. They all announce each request and each dial on a channel, which tells our
// `connect()` that the dial is HTTP. Such a connection takes the route of that moment, and keeps it.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { BoundedMap } from '../../common/bounded-map';
import { isRouteObserved, reportError } from '../../common/events';
import { lazy } from '../../common/lazy';
import { isCalledFrom } from '../../internals/callers';
import { CHANNELS, type UndiciRequest, clientOn, closeAfterRequest } from '../../internals/undici';
import { OWN_PROXY, announce, isDirect } from '../../routing/decision';
import { type Target, sameAddress } from '../../routing/target';
import type { Address } from '../../settings/host';
import { isInRoutesPool, targetOfRequest } from '../../sockets/agents/dispatcher-pools';
import { generationOf } from '../../sockets/agents/generation';
import { denialOf, targetAskedFor } from '../../sockets/agents/request-context';
import { type DialContext, isProxyRequest } from '../../sockets/dial-context';
import { isMockFacade } from '../compat/mocks';
import { dialOf, hostKey, mayEscape, routingNow, state } from '../state';
import {
  connectorsContext,
  earlierClients,
  hookGlobalDispatchers,
  outwaitDefaultTimeout,
} from './global-dispatcher';

const loadLastCheck = lazy(() => require('../last-check') as typeof import('../last-check'));

/** What undici publishes before a dial, and when it has ended. */
interface DialMessage {
  connectParams: { protocol: string; host: string; servername?: string | null };
  socket?: Socket;
}

/** The dials to one host and port that undici has announced, and that have not ended. */
interface Announced {
  count: number;
  params: DialMessage['connectParams'];
}

const announced = new Map<string, Announced>();
/** The latest request for each origin, without its headers and body. A dial for that origin is taken to be like it. */
const latestRequests = new BoundedMap<string, UndiciRequest>(500);
/** A proxy agent that forwards leaves the target as the request's origin, and dials another. */
let latestForwarded: UndiciRequest | undefined;
/** The requests whose connection is checked as they are written, each with its refusal if `deny` stops it. */
const checkedRequests = new WeakMap<UndiciRequest, Error | undefined>();
/** An undici was loaded before us, and may hold direct connections. */
let hasEarlierConnections = false;

const LISTENERS = {
  [CHANNELS.request]: onRequest,
  [CHANNELS.dial]: onDial,
  [CHANNELS.connected]: onDialEnd,
  [CHANNELS.dialFailed]: onDialEnd,
};

export function listenToUndici(wasLoaded: boolean): void {
  hasEarlierConnections = wasLoaded;
  for (const [name, listener] of Object.entries(LISTENERS)) subscribe(name, listener);
  if (wasLoaded) checkWrites();
}

export function stopListeningToUndici(): void {
  for (const [name, listener] of Object.entries({ ...LISTENERS, [CHANNELS.send]: onWrite }))
    unsubscribe(name, listener);
  announced.clear();
}

/** What a dial to this address is for, if undici has announced one. `servername` is the name that it gives TLS. */
export function announcedDial(address: Address, servername: string | undefined): DialContext | undefined {
  if (announced.size === 0) return undefined;
  const found = announced.get(keyOf(address)) ?? announced.get(keyOf({ ...address, host: servername ?? '' }));
  if (!found) return undefined;
  const dial = connectorsContext?.target.port === address.port ? connectorsContext : contextOf(found.params);
  // With a server name, undici dials that name and answers the look-up itself.
  const isAsNamed = sameAddress(dial.target, address) || address.host === found.params.servername;
  return isAsNamed ? dial : { ...dial, target: { ...dial.target, ...address } };
}

export function onRequest(message: unknown): void {
  const { request } = message as { request: UndiciRequest };
  if (isInRoutesPool(request)) return;
  const target = targetOfRequest(request);
  if (!target) return;
  const { router } = state;
  const { method, path, upgrade, servername } = request;
  const origin = originOf(request.origin);
  const toProxy = method === 'CONNECT' || !String(path).startsWith('/');
  const routing = routingNow(target, servername);
  latestRequests.set(origin, { method, path, upgrade, servername });
  if (toProxy && method !== 'CONNECT') latestForwarded = { method, path };
  state.renewConnect();
  // This may be the first request of a dispatcher that has just become the global one, and of its first pool.
  hookGlobalDispatchers((pool, name) =>
    name === origin && !upgrade && pool.stats?.connected === 0 ? generationOf({ routing }) : undefined,
  );

  const denial = toProxy
    ? denialOf(router, targetAskedFor(router, method, path))
    : denialOf(router, target, routing);
  if (denial) checkWrites();
  if (denial || hasEarlierConnections) checkedRequests.set(request, denial);
  // A ProxyAgent has a proxy of its own. If that is ours, the request is announced where it is taken over.
  if (isRouteObserved() && !toProxy && !isCalledFrom('undicisProxyAgent', 24)) announce(target, routing);
}

function onDial(message: unknown): void {
  const params = (message as DialMessage).connectParams;
  for (const key of keysOf(params))
    announced.set(key, { count: (announced.get(key)?.count ?? 0) + 1, params });
}

function onDialEnd(message: unknown): void {
  const { connectParams: params, socket } = message as DialMessage;
  const keys = keysOf(params).filter((key) => announced.has(key));
  for (const key of keys) if (--(announced.get(key) as Announced).count === 0) announced.delete(key);
  // A connector of the program's own may have dialled an address of its choice, or have passed our `connect()` by.
  if (socket && keys.length > 0 && mayEscape(socket))
    loadLastCheck().checkOpenSocket(contextOf(params), socket);
}

/** This check costs each request a message, so it starts only once a request may need it. */
function checkWrites(): void {
  unsubscribe(CHANNELS.send, onWrite);
  subscribe(CHANNELS.send, onWrite);
}

/** Refuses a request that `deny` stops, or that would leave on a direct connection from before `bootstrap()`. */
function onWrite(message: unknown): void {
  const { request, socket } = message as { request: UndiciRequest; socket: Socket };
  const denial = checkedRequests.get(request);
  if (denial) {
    reportError(denial);
    return void socket.destroy(denial);
  }
  if (dialOf(socket) || isMockFacade(socket)) return;
  const target = targetOfRequest(request);
  if (socket.remotePort !== target?.port || !target || isProxyRequest(request.method, request.path, target))
    return;
  if (isDirect(routingNow(target, request.servername)) || earlierClients.has(clientOn(socket))) return;
  // One that began before `bootstrap()` too may finish, as the last on its connection.
  if (checkedRequests.has(request)) socket.destroy(loadLastCheck().earlierConnection(target));
  else closeAfterRequest(socket);
}

function contextOf(params: DialMessage['connectParams']): DialContext {
  const { router } = state;
  const origin = `${params.protocol}//${params.host}`;
  const request = latestRequests.get(origin) ?? latestForwarded ?? { method: 'GET', path: '/' };
  const target = targetOfRequest({ ...request, origin }) as Target;
  const toProxy = isProxyRequest(request.method, request.path, target);
  const routing = toProxy ? OWN_PROXY : routingNow(target, request.servername);
  const needsTunnel = request.upgrade ? 'upgrade' : undefined;
  return { router, target, routing, toProxy, needsTunnel, onSocket: outwaitDefaultTimeout };
}

function originOf(origin: UndiciRequest['origin']): string {
  return typeof origin === 'string' && !origin.endsWith('/') ? origin : new URL(String(origin)).origin;
}

function keysOf({ protocol, host, servername }: DialMessage['connectParams']): string[] {
  const target = targetOfRequest({ origin: `${protocol}//${host}`, method: 'GET', path: '/' });
  const names = target ? new Set([target.host, servername || target.host]) : [];
  return [...names].map((name) => keyOf({ host: name, port: target?.port ?? 0 }));
}

function keyOf({ host, port }: Address): string {
  return `${hostKey(host)}:${port}`;
}
