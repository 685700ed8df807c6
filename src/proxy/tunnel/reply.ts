import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { BodyCounter } from '../http1/body';
import { HeadReader, RESPONSE, type ResponseHead } from '../http1/head';
import type { RouteAttempt } from './route-attempt';

/** The largest head of a proxy's own answer. */
const MAX_REPLY_HEAD_BYTES = 64 * 1024;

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
      if (bytes === null) return reject(attempt.networkFailure(socket.errored ?? undefined));
      attempt.progress = 'answered';
      resolve(bytes);
    };
    socket.on('readable', check).on('end', check).on('close', check);
    if (socket.destroyed) check();
  });
}

/** Reads the next final response head, and leaves what follows it in the socket. */
export async function receiveReply(attempt: RouteAttempt, socket: Socket): Promise<ResponseHead> {
  const reader = new HeadReader(RESPONSE, MAX_REPLY_HEAD_BYTES);
  for (let bytes = await receive(attempt, socket); ;) {
    const head = reader.read(bytes);
    if (head === 'not-http') throw attempt.notAProxy(reader.giveUp(), 'HTTP');
    if (head === 'too-long') throw attempt.protocolFailure('sent a response head of more than 64 KiB');
    bytes = head === 'incomplete' ? await receive(attempt, socket) : bytes.subarray(reader.end);
    if (head === 'incomplete' || (head.status < 200 && head.status !== 101)) continue;
    if (bytes.length > 0) socket.unshift(bytes);
    return head;
  }
}

/** Reads a response's body away. False if the connection cannot carry another request. */
export async function skipBody(attempt: RouteAttempt, socket: Socket, reply: ResponseHead): Promise<boolean> {
  const length = reply.bodyLength('GET');
  if (length === Infinity || !reply.persistentWithProxy) return false;
  const body = new BodyCounter(length);
  try {
    while (!body.done && !body.broken) body.take(await receive(attempt, socket));
  } catch {
    return false;
  }
  return body.done;
}
