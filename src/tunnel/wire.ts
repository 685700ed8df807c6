import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { BodyCounter } from './body';
import { hungUp, networkFailure, notAProxy, protocolFailure } from './failures';
import type { RouteAttempt } from './route-attempt';
import { type Reply, type Scan, parseReply, scanReply } from './reply';

/** All that waits in a stream. From Node 26 on, a bare `read()` gives only its first chunk. */
export function readAll(stream: Readable): Buffer | null {
  return stream.read(stream.readableLength || undefined) as Buffer | null;
}

/**
 * The next bytes from a proxy during a handshake. The socket never flows, so bytes that follow the
 * handshake stay in it for whoever comes next.
 */
export function receive(attempt: RouteAttempt, socket: Socket): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const check = (): void => {
      const bytes = readAll(socket);
      if (bytes === null && !socket.destroyed && !socket.readableEnded) return;
      socket.off('readable', check).off('end', check).off('close', check);
      if (bytes === null)
        return reject(socket.errored ? networkFailure(attempt, socket.errored) : hungUp(attempt));
      attempt.reached = true;
      resolve(bytes);
    };
    socket.on('readable', check).on('end', check).on('close', check);
    if (socket.destroyed) check();
  });
}

/** The error for a head that cannot be read, if that is what the scan found. */
export function scanFailure(attempt: RouteAttempt, scan: Scan, bytes: Buffer): Error | undefined {
  if (scan.state === 'not-http') return notAProxy(attempt, bytes, 'HTTP');
  return scan.state === 'too-long'
    ? protocolFailure(attempt, 'sent a response head of more than 64 KiB')
    : undefined;
}

/** Reads the next final response head, and leaves what follows it in the socket. */
export async function receiveReply(attempt: RouteAttempt, socket: Socket): Promise<Reply> {
  let bytes = await receive(attempt, socket);
  for (;;) {
    const scan = scanReply(bytes);
    if (scan.state !== 'complete') {
      const error = scanFailure(attempt, scan, bytes);
      if (error) throw error;
      bytes = Buffer.concat([bytes, await receive(attempt, socket)]);
    } else if (scan.status < 200 && scan.status !== 101) {
      bytes = bytes.subarray(scan.length);
    } else {
      if (bytes.length > scan.length) socket.unshift(bytes.subarray(scan.length));
      return parseReply(bytes.subarray(0, scan.length));
    }
  }
}

/** Reads a response's body away. False if the connection cannot carry another request. */
export async function skipBody(attempt: RouteAttempt, socket: Socket, reply: Reply): Promise<boolean> {
  const chunked = /chunked/i.test(reply.headers.get('transfer-encoding')?.join() ?? '');
  const length = reply.headers.get('content-length')?.[0] ?? '';
  if (!reply.persistent || !(chunked || /^\d+$/.test(length))) return false;
  const body = new BodyCounter(chunked ? 'chunked' : Number(length));
  try {
    while (!body.done) body.take(await receive(attempt, socket));
    return true;
  } catch {
    return false;
  }
}
