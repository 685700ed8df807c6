import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { ProxyError } from '../../common/errors';
import { reportError } from '../../common/events';
import { OWN_PROXY, announce, isDirect } from '../../routing/decision';
import { type Target, isSecure, schemeOf, targetOfAbsoluteForm } from '../../routing/target';
import { type Address, authority } from '../../settings/host';
import { type Context, runAll } from '../context';
import { type DialContext, isProxyRequest } from '../../sockets/dial-context';
import { type Undo, undoAll } from '../../common/patch';
import { PooledSockets } from '../../sockets/pooled';
import { KeyedOrigin } from './dispatch';
import { globalDispatchers, hookGlobalAgent } from './global-agent';
import { type Origin, Origins } from './origins';
import { retireUndiciSocket } from './retire';
import { type UndiciRequest, QueuedRequests } from './queued-requests';

interface ConnectMessage {
  connectParams: { protocol: string; host: string; hostname: string; servername?: string | null };
  connector: object;
  socket: Socket;
}

/**
 * Covers fetch, WebSocket, EventSource and every undici dispatcher, of any version, without loading any:
 * they all announce each request and each dial on diagnostics channels.
 */
export function hookUndici(context: Context): Undo {
  const { router, pendingRequests } = context;
  const origins = new Origins();
  const forwarded = new QueuedRequests();
  const pooled = new PooledSockets();
  const withdrawals = new WeakMap<object, (() => void)[]>();

  const trackerFor =
    (origin: Origin, routed: boolean) =>
    (socket: Socket): void => {
      if (routed) pooled.add(socket, retireUndiciSocket);
      if (routed && socket.connecting) origin.waiting.dialled(socket);
    };

  const onRequest = ({ request }: { request: UndiciRequest }): void => {
    const keyed = request.origin instanceof KeyedOrigin;
    if (request.origin instanceof KeyedOrigin) request.origin = request.origin.origin;
    const origin = originOf(origins, request);
    if (!origin) return;
    runAll(context.beforeRequest);
    pooled.check();
    // A proxy agent that forwards leaves the target as the request's origin, and dials another.
    if (targetOfAbsoluteForm(request.path)) forwarded.add(request);
    origin.waiting.add(request);
    if (keyed || request.method === 'CONNECT' || forwarded.latest === request) return;
    const target = targetOf(origin, request);
    const routing = router.routingFor(target);
    announce(target, routing);
    // An upgrade may take a pooled socket too, so it must not find one of another route.
    origin.follow(routing.key);
  };

  const onDial = ({ connectParams, connector }: ConnectMessage): void => {
    const { protocol, host, hostname, servername } = connectParams;
    const origin = origins.get(`${protocol}//${host}`);
    const request = origin.waiting.latest;
    const toProxy = request
      ? isProxyRequest(request.method, request.path, origin.target)
      : forwarded.latest !== undefined;
    runAll(context.beforeDial);
    const contextFor = (address: Address): DialContext | undefined => {
      if (address.port !== origin.target.port) return undefined;
      const named = targetOf(origin, request);
      const routing = toProxy ? OWN_PROXY : router.routingFor(named);
      const onSocket = (socket: Socket): void => {
        withdraw();
        origin.add(socket);
        trackerFor(origin, !isDirect(routing) || toProxy)(socket);
      };
      // With a server name, undici dials that name and answers the look-up itself.
      const target = address.host === servername ? named : { ...named, ...address };
      return { target, routing, toProxy, opaque: request?.upgrade ? 'upgrade' : undefined, onSocket };
    };
    const withdraw = pendingRequests.add({
      hosts: servername ? [hostname, servername] : [hostname],
      contextFor,
    });
    if (!withdrawals.get(connector)?.push(withdraw)) withdrawals.set(connector, [withdraw]);
  };

  const onDialEnd = ({ connector }: ConnectMessage): void => withdrawals.get(connector)?.shift()?.();

  context.afterConfigure.push(() => pooled.retireAll());
  return undoAll([
    listen('undici:request:create', onRequest),
    listen('undici:client:beforeConnect', onDial),
    listen('undici:client:connected', onDialEnd),
    listen('undici:client:connectError', onDialEnd),
    globalDispatchers().length > 0 ? refuseEarlierConnections(context, origins) : (): void => {},
    hookGlobalAgent(context, (url, routed) => (socket) => trackerFor(origins.get(url), routed)(socket)),
    (): void => {
      pooled.retireAll();
      origins.clear();
    },
  ]);
}

/** A private dispatcher may hold a direct connection from before `bootstrap()`. No request may escape on it. */
function refuseEarlierConnections({ router }: Context, origins: Origins): Undo {
  const known = new WeakSet<Socket>();
  const onSend = ({ request, socket }: { request: UndiciRequest; socket: Socket }): void => {
    if (known.has(socket)) return;
    const origin = originOf(origins, request);
    if (!origin || socket.remotePort !== origin.target.port || isDirect(router.routingFor(origin.target)))
      return;
    if (isProxyRequest(request.method, request.path, origin.target)) return;
    const target = authority(origin.target);
    const message =
      `The request to ${target} was about to pass the proxy by, on a connection from before bootstrap(). ` +
      'Send it again, and call bootstrap() before the first request.';
    const error = new ProxyError('ECONNRESET', message, { target });
    reportError(error);
    socket.destroy(error);
  };
  return undoAll([
    listen('undici:client:connected', ({ socket }: ConnectMessage) => void known.add(socket)),
    listen('undici:client:sendHeaders', onSend),
  ]);
}

function originOf(origins: Origins, { origin }: UndiciRequest): Origin | undefined {
  const url = typeof origin === 'string' ? origin : (origin as URL | undefined)?.origin;
  try {
    return url === undefined ? undefined : origins.get(url.endsWith('/') ? url.slice(0, -1) : url);
  } catch {
    // A client takes any text as the origin of a request, since it has its own. The dial will show that.
    return undefined;
  }
}

function targetOf({ target }: Origin, request: UndiciRequest | undefined): Target {
  const { host, port } = target;
  return { scheme: schemeOf(isSecure(target.scheme), request?.upgrade), host, port, path: request?.path };
}

function listen<Message>(name: string, listener: (message: Message) => void): Undo {
  subscribe(name, listener as (message: unknown) => void);
  return () => void unsubscribe(name, listener as (message: unknown) => void);
}
