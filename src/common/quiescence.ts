import type { Socket } from 'node:net';
import { setImmediate } from './timers';

// The rule for native handles: one may move to another socket, go under TLS or be freed only while Node has no
// work in flight on it. A connect in flight may still swap the handle for that of another address, a write in
// flight calls back into its former owner, and a callback of OpenSSL returns into the state that it came from.
// Each of these ends the process in native code.

/** Whether the socket's handle has no connect and no write in flight. */
export function isQuiescent(socket: Socket): boolean {
  return !socket.connecting && socket.writableLength === 0;
}

/** Calls `use` once the socket is quiescent or destroyed, in a turn of its own and so outside native code. */
export function whenQuiescent(socket: Socket, use: () => void): void {
  setImmediate(() => {
    if (socket.destroyed || isQuiescent(socket)) return use();
    const again = (): void => {
      socket.off('connect', again).off('close', again);
      whenQuiescent(socket, use);
    };
    if (socket.connecting) socket.on('connect', again).on('close', again);
    else if (socket.writable) socket.write('', again);
    else socket.on('close', again);
  });
}

/** Guards each place that takes a socket's handle, so that a slip is an error and not a crash. */
export function assertQuiescent(socket: Socket): void {
  if (!socket.destroyed && !isQuiescent(socket))
    throw new Error('proxywide took a socket that was still busy');
}
