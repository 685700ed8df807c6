import type { Socket } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { setImmediate } from '../common/timers';
import { type KnownRequest, Takeover } from '../forward/takeover';
import { isMockPassthrough } from '../compat/mocks';
import type { Router } from '../routing/router';
import { isSecure } from '../routing/target';
import type { Address } from '../settings/host';
import type { PendingRequests } from './dial-context';
import { announceConnected } from './hold';
import { nameTrustRemedyOn } from '../trust/remedy';
import { announceSecure, bridgeFor, isTls } from './tls-bridge';

export function takeOver(
  socket: Socket,
  options: ConnectionOptions,
  address: Address,
  { router, pendingRequests }: { router: Router; pendingRequests: PendingRequests },
): void {
  // Only the client's trust: its certificate and server name may be meant for the target.
  const { ca, rejectUnauthorized } = options;
  const trust = ca || rejectUnauthorized === false ? { ca, rejectUnauthorized } : undefined;
  const findRequest = (asked: Address): KnownRequest | undefined => {
    const found = pendingRequests.find(asked);
    if (found?.pending.request) nameTrustRemedyOn(found.pending.request, router.settings);
    if (!found || found.dial.toProxy) return undefined;
    const { target, opaque } = found.dial;
    const beforeJoin = (): void => {
      if (found.pending.request && isSecure(target.scheme)) delayHandshake(socket);
    };
    return { target, needsTunnel: opaque !== undefined, beforeJoin };
  };
  const bridge = bridgeFor(socket);
  bridge.use(new Takeover(bridge, { router, address, trust, findRequest }));
  setImmediate(() => {
    if (isMockPassthrough(socket)) return;
    announceConnected(socket);
    if (isTls(socket)) announceSecure(socket, { authorized: true, alpnProtocol: false });
  });
}

/**
 * Node destroys a socket that reaches its request with unread bytes, as one in mid-handshake may, unless
 * it is `connecting`. This makes the client's TLS wait the two turns that a proxy agent takes to hand it on.
 */
function delayHandshake(socket: Socket): void {
  Object.assign(socket, { connecting: true });
  setImmediate(() => setImmediate(announceConnected, socket));
}
