import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { type Undo, undoAll } from '../../common/patch';
import { CHANNELS, type UndiciRequest } from '../../internals/undici';
import type { Context } from '../context';
import { onLoad } from '../on-load';
import { EscapeCheck } from './escapes';
import { GlobalDispatchers } from './global-dispatchers';
import { UndiciRouter, type DialMessage } from './undici-router';

/**
 * Covers fetch, WebSocket, EventSource and every undici dispatcher, of any version, without loading any. The first
 * layer is the global dispatcher. The second is the channels on which they all announce each request and dial.
 */
export function hookUndici(context: Context): Undo {
  let loaded: UndiciRouter | undefined;
  const undici = (): UndiciRouter => (loaded ??= new UndiciRouter(context));
  const dispatchers = new GlobalDispatchers(context, undici);
  const onDial = (message: DialMessage): void => {
    dispatchers.update();
    undici().onDial(message);
  };
  const undos = [
    () => dispatchers.undo(),
    listen(CHANNELS.request, ({ request }: { request: UndiciRequest }) => undici().onRequest(request)),
    listen(CHANNELS.dial, onDial),
    listen(CHANNELS.connected, (message: DialMessage) => loaded?.onDialEnd(message)),
    listen(CHANNELS.dialFailed, (message: DialMessage) => loaded?.onDialEnd(message)),
    () => (loaded?.retireAll(), loaded?.origins.clear()),
  ];
  // By then it is known whether dials are intercepted.
  undos.push(
    onLoad(['net'], () =>
      dispatchers.werePresent || !context.interceptsDials ? hookEscapes(context, undici()) : (): void => {},
    ),
  );
  context.afterConfigure.push(() => loaded?.retireAll());
  return undoAll(undos);
}

function hookEscapes(context: Context, { origins }: UndiciRouter): Undo {
  const check = new EscapeCheck(context, origins);
  return undoAll([
    listen(CHANNELS.connected, ({ socket }: { socket: Socket }) => check.onConnected(socket)),
    listen(CHANNELS.send, ({ request, socket }: { request: UndiciRequest; socket: Socket }) =>
      check.onSend(request, socket),
    ),
  ]);
}

function listen<Message>(name: string, listener: (message: Message) => void): Undo {
  subscribe(name, listener as (message: unknown) => void);
  return () => void unsubscribe(name, listener as (message: unknown) => void);
}
