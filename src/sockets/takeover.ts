import { type EventEmitter, errorMonitor } from 'node:events';
import type { Socket } from 'node:net';
import { canMoveHandles } from '../internals/handle';
import { requestOn } from '../internals/http';
import { delayHandshake, setDialledHost, showPeer } from '../internals/socket';
import { type KnownRequest, Takeover } from '../proxy/forward/takeover';
import { tunnelProxies } from '../proxy/tunnel/route';
import { isSecure } from '../routing/target';
import type { Address } from '../settings/host';
import { addHangUpRemedy, addTrustRemedy } from '../settings/trust/remedy';
import { SocketBridge, bridge } from './bridge';
import type { DialContext, DialOptions } from './dial-context';
import { SocketGuard } from './guard';
import { connectHeld, failSocket, isTls } from './hold';

/** Finds the request that waits for a connection to this address. */
export type FindRequest = (
  address: Address,
  taken?: WeakSet<object>,
) => { dial: DialContext; request: EventEmitter } | undefined;

/** The requests for which a tunnel has been asked. Of several to one host, each takes the next. */
const taken = new WeakSet<object>();

/** Answers a held socket in place of the configured proxy, which its client has dialled by itself. */
export function takeOver(
  socket: Socket,
  options: DialOptions,
  { router, target: address }: DialContext,
  find: FindRequest,
): void {
  setDialledHost(socket, address.host);
  // Over loopback we would have to show the proxy's certificate, so this client keeps the proxy that it chose.
  if (isTls(socket) && !canMoveHandles)
    return process.nextTick(() => socket.destroyed || connectHeld(socket, options));

  const guard = new SocketGuard(socket, options);
  const client = bridge(socket, (connection) => showPeer(socket, address, connection));
  const findRequest = (asked: Address): KnownRequest | undefined => {
    const fresh = find(asked, taken);
    // A client asks again after a 407.
    const { dial, request } = fresh ?? find(asked) ?? {};
    if (!dial || !request) return undefined;
    taken.add(request);
    if (fresh) request.on(errorMonitor, (error) => addTrustRemedy(error, router.settings));
    if (dial.toProxy) return undefined;
    const beforeJoin = (tunnel: Socket): void => {
      if (!isSecure(dial.target.scheme)) return;
      const proxy = fresh && tunnelProxies.get(tunnel);
      // The client does its own TLS. Of a request's errors, only that for a handshake cut short has a `localAddress`.
      const onError = (error: Error): unknown =>
        proxy && 'localAddress' in error && addHangUpRemedy(error, proxy);
      request.once(errorMonitor, onError);
      if (client instanceof SocketBridge) delayHandshake(socket);
    };
    return { target: dial.target, request, needsTunnel: dial.needsTunnel !== undefined, beforeJoin };
  };
  // Only the client's trust: its certificate and server name may be meant for the target.
  const { ca, rejectUnauthorized } = options;
  const proxyTls = ca || rejectUnauthorized === false ? { ca, rejectUnauthorized } : undefined;
  const clientParams = { socketOptions: guard.options, guard, proxyTls };
  const start = (): void => {
    const servedRequest = (): object | undefined => requestOn(socket);
    client.use(new Takeover(client, { router, address, findRequest, servedRequest, clientParams }));
    client.open();
  };
  // The client's checks hold for the proxy that it dialled, and later for each target.
  guard.screen(address).then(
    () => process.nextTick(start),
    (error: unknown) => failSocket(socket, error),
  );
}
