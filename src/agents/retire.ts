import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { setImmediate, setTimeout } from '../common/timers';
import { closeAfterRequest, stateOf } from '../internals/undici';
import { isTls } from '../sockets/hold';

/** Takes a socket out of its undici client, which then dials again for the next request. */
export function retireUndiciSocket(socket: Socket, forGood: boolean): void {
  if (socket.destroyed) return;
  const again = (): void => retireUndiciSocket(socket, true);
  if (socket.connecting || (socket as TLSSocket & { secureConnecting?: boolean }).secureConnecting) {
    // Its first request was routed before the change, and may have it.
    if (forGood) socket.once(isTls(socket) ? 'secureConnect' : 'connect', () => setImmediate(again));
    return;
  }
  const state = stateOf(socket);
  if (state === 'idle' || (state === undefined && forGood)) socket.destroy();
  // HTTP/2 is looked at again until its streams are done.
  else if (state === 'busy' && forGood && !closeAfterRequest(socket)) setTimeout(again, 50).unref();
}
