import type { Socket } from 'node:net';
import { setImmediate, setTimeout } from '../../common/timers';
import { expectRedial } from '../../internals/undici-request';
import {
  closeAfterRequest,
  closeIdleSocket,
  isHandshaking,
  isHttp2,
  stateOf,
} from '../../internals/undici-connection';
import { isTls } from '../hold';
import type { Pool } from './routed-pools';

/** How often an HTTP/2 session of a past route is looked at, until its streams are done. */
const POLL_MS = 50;

/** The routed sockets of undici's clients. */
export class UndiciSockets implements Pool {
  readonly #sockets = new Set<Socket>();

  add(socket: Socket): this {
    this.#sockets.add(socket);
    return this;
  }

  /** An HTTP/2 session stays, since its pool does not list it as free between two requests. */
  closeIdle(): void {
    for (const socket of this.#sockets)
      if (stateOf(socket) === 'idle' && !isHttp2(socket)) closeIdleSocket(socket);
  }

  retireAll(): void {
    for (const socket of this.#sockets) retire(socket);
    this.#sockets.clear();
  }

  sweep(): boolean {
    for (const socket of this.#sockets) if (socket.destroyed) this.#sockets.delete(socket);
    return this.#sockets.size > 0;
  }
}

/**
 * Takes a socket out of its undici client once it is idle, so that the next request dials anew. One whose state cannot
 * be seen is left open, unless a request `isWaiting` that must not take it.
 */
export function retire(socket: Socket, isWaiting = false): void {
  expectRedial(socket);
  closeWhenIdle(socket, isWaiting);
}

function closeWhenIdle(socket: Socket, isWaiting: boolean): void {
  if (socket.destroyed) return;
  const again = (): void => closeWhenIdle(socket, isWaiting);
  if (socket.connecting || isHandshaking(socket)) {
    // Its first request was routed before the change, and may have it.
    socket.once(isTls(socket) ? 'secureConnect' : 'connect', () => setImmediate(again));
    return;
  }
  const state = stateOf(socket);
  // undici 6 takes its first sockets only once its parser has compiled, and would wait for ever on one that is closed.
  const isUntaken =
    state === undefined && socket.bytesWritten === 0 && socket.listenerCount('readable') === 0;
  if (isUntaken) setTimeout(again, 1).unref();
  else if (state === 'idle' || (state === undefined && isWaiting)) closeIdleSocket(socket);
  else if (state === 'busy' && isHttp2(socket)) setTimeout(again, POLL_MS).unref();
  else if (state === 'busy') closeAfterRequest(socket);
}
