import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { codeOf } from '../../common/errors';
import { monotonicNow } from '../../common/timers';
import { isTls } from '../../sockets/hold';

const DEFAULT_LIMIT_MS = 10_000;

/**
 * Makes undici's default limit for a connection wait for the tunnel, which has a limit of its own. It would cut
 * failover short and hide our error. Any other limit is the caller's, and holds.
 */
export function outwaitDefaultTimeout(socket: Socket, isRouted: boolean): void {
  if (!isRouted || !socket.connecting) return;
  const started = monotonicNow();
  const { destroy } = socket;
  const value = (error?: Error): Socket => {
    if (!socket.connecting || !isDefaultTimeout(error, monotonicNow() - started))
      return destroy.call(socket, error);
    if (!isTls(socket)) return socket;
    return socket.once('connect', () => {
      const deadline = new Deadline(DEFAULT_LIMIT_MS, () => socket.destroy(error)).unref();
      socket.once('secureConnect', () => deadline.clear());
    });
  };
  Object.defineProperty(socket, 'destroy', { value, writable: true, configurable: true });
  // Not `delete`, after which V8 would keep the socket's fields in a dictionary and slow each request on it.
  socket.once('connect', () => {
    if (socket.destroy === value) socket.destroy = destroy;
  });
}

function isDefaultTimeout(error: Error | undefined, elapsedMs: number): boolean {
  if (codeOf(error) !== 'UND_ERR_CONNECT_TIMEOUT') return false;
  // Early releases of version 6 do not name the limit, and their timer is coarse.
  const named = /timeout: (\d+)ms/.exec(error?.message ?? '')?.[1];
  return Math.abs(Number(named ?? elapsedMs) - DEFAULT_LIMIT_MS) <= (named ? 0 : 1000);
}
