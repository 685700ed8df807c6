import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { patch } from '../common/patch';
import { setImmediate } from '../common/timers';
import { hidden, symbolOf } from './symbols';
import { CHANNELS } from './undici';

// A connection of an undici client, from `lib/dispatcher/client.js` and its files for HTTP/1 and HTTP/2.

/** What a connection is doing. Without it, one is closed only to keep a request from a past route. */
export function stateOf(socket: Socket): 'idle' | 'busy' | 'upgraded' | undefined {
  const client = hidden(socket, 'client') as object | null | undefined;
  if (client === null) return 'upgraded';
  if (!client || socket.destroyed) return undefined;
  const running = Number(hidden(client, 'pending index')) - Number(hidden(client, 'running index'));
  // A WebSocket over HTTP/2 is a stream that no longer counts as a request.
  const streams = Number(hidden(hidden(socket, 'http2Session') ?? {}, 'open streams') ?? 0);
  return Number.isNaN(running) ? undefined : running === 0 && streams === 0 ? 'idle' : 'busy';
}

/** Whether a TLS socket has yet to finish its handshake. Without this field of Node's, it counts as connected. */
export function isHandshaking(socket: Socket): boolean {
  return (socket as { secureConnecting?: boolean }).secureConnecting === true;
}

export function isHttp2(socket: Socket): boolean {
  return Boolean(hidden(socket, 'http2Session'));
}

/** Closes a connection as undici does at its own idle timeout, with an error that fails no request. */
export function closeIdleSocket(socket: Socket): void {
  const client = hidden(socket, 'client') as EventEmitter | undefined;
  if (!client) return void socket.destroy();
  holdBackDisconnect(client, socket);
  // Version 6 keeps a closed HTTP/2 session, and then waits on it for ever.
  const context = symbolOf(client, 'http context');
  if (context) socket.prependOnceListener('close', () => Reflect.set(client, context, null));
  const reason = Object.assign(new Error('socket idle timeout'), { code: 'UND_ERR_INFO' });
  socket.on('error', () => {}).destroy(reason);
}

/** Has the client close an HTTP/1 connection after its present request. */
export function closeAfterRequest(socket: Socket): void {
  const reset = symbolOf(socket, 'reset');
  if (reset && Reflect.set(socket, reset, true))
    holdBackDisconnect(hidden(socket, 'client') as EventEmitter, socket);
}

const DIAL_CHANNELS = [CHANNELS.dial, CHANNELS.connected, CHANNELS.dialFailed];

/** For each host that is being dialled, the events that wait for that. It is kept only while `closing` is not 0. */
const dials = new Map<string, (() => void)[]>();
let closing = 0;

/**
 * Holds back the client's `disconnect` for a socket until a dial to its host, if one has begun, has ended. Version
 * 7's Agent drops a pool when its count of connections falls to 0, even while the pool dials for a request. That
 * pool's later events then upset the count of the next one, and so on, so that every request dials anew.
 */
function holdBackDisconnect(client: EventEmitter, socket: Socket): void {
  if (closing++ === 0) for (const name of DIAL_CHANNELS) subscribe(name, onDial);
  let disconnect: unknown[] | undefined;
  const report = (): void => {
    if (disconnect) client.emit('disconnect', ...disconnect);
    if (--closing > 0) return;
    for (const name of DIAL_CHANNELS) unsubscribe(name, onDial);
    dials.clear();
  };
  const wrap =
    (emit: EventEmitter['emit']): EventEmitter['emit'] =>
    (event, ...args: unknown[]) => {
      if (event === 'disconnect') disconnect = args;
      return event === 'disconnect' || emit.call(client, event, ...args);
    };
  socket.prependOnceListener('close', () => {
    process.nextTick(patch(client, 'emit', wrap).undo);
    setImmediate(
      () => dials.get((hidden(client, 'url') as URL | undefined)?.host ?? '')?.push(report) ?? report(),
    );
  });
}

function onDial(message: unknown, channel: string | symbol): void {
  const { host } = (message as { connectParams: { host: string } }).connectParams;
  const waiting = dials.get(host) ?? [];
  if (channel === CHANNELS.dial) return void dials.set(host, waiting);
  dials.delete(host);
  // The client tells its pool of the new connection after this message.
  for (const report of waiting) setImmediate(report);
}
