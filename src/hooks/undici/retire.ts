import type { Socket } from 'node:net';
import { setImmediate, setTimeout } from '../../common/timers';
import { hidden, symbolOf } from '../../internals/lookup';

/** Takes a socket out of its undici client, which then dials again for the next request. */
export function retireUndiciSocket(socket: Socket, forGood: boolean): void {
  const client = hidden(socket, 'client') as object | null | undefined;
  // An upgrade has taken it out of the pool.
  if (client === null) return;
  if (client === undefined) {
    // Its first request was planned before the change, and may have it.
    const event = 'encrypted' in socket ? 'secureConnect' : 'connect';
    if (forGood) socket.once(event, () => setImmediate(retireUndiciSocket, socket, true));
    return;
  }
  if (runningOn(client) === 0) return void socket.destroy();
  if (!forGood) return;
  const reset = symbolOf(socket, 'reset');
  if (reset) Object.assign(socket, { [reset]: true });
  // HTTP/2 has no such flag, so we look again until its streams are done.
  else setTimeout(() => socket.destroyed || retireUndiciSocket(socket, true), 50).unref();
}

function runningOn(client: object): number {
  return Number(hidden(client, 'pending index')) - Number(hidden(client, 'running index'));
}
