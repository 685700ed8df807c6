import { symbolOf } from './symbols';
import { UNDICI_REQUEST_CHANNEL } from './ways-in';

// Parts of undici 6, 7 and 8, as a package and inside Node.

/** Where `lib/global.js` keeps the global dispatcher: up to version 7, and from 8. */
export const GLOBAL_DISPATCHER_SLOTS = [
  Symbol.for('undici.globalDispatcher.1'),
  Symbol.for('undici.globalDispatcher.2'),
];

/** From `lib/core/diagnostics.js`. Without them, the global dispatcher and the dial itself tell what it is for. */
export const CHANNELS = {
  request: UNDICI_REQUEST_CHANNEL,
  send: 'undici:client:sendHeaders',
  dial: 'undici:client:beforeConnect',
  connected: 'undici:client:connected',
  dialFailed: 'undici:client:connectError',
};

/** What is published as a request, from `lib/core/request.js`. Version 8 renamed the two methods. */
export interface UndiciRequest {
  origin: string | URL;
  readonly method: string;
  readonly path: string;
  readonly headers: unknown;
  readonly upgrade: string | null;
  readonly servername?: string | null;
  readonly body: unknown;
  readonly aborted: boolean;
  readonly completed: boolean;
}

/** Whether it is undici's `Agent` itself, which keeps a pool per `String(origin)`, and no mock or proxy agent. */
export function isPlainAgent(dispatcher: object): boolean {
  // A minifier may have renamed the class.
  return (
    dispatcher.constructor?.name === 'Agent' ||
    Boolean(symbolOf(dispatcher, 'onDrain') && symbolOf(dispatcher, 'options'))
  );
}

/** Whether these are the options that `lib/core/connect.js` dials with: the sign of an undici inside a bundle. */
export function looksLikeUndicisDial(options: object): boolean {
  const { highWaterMark } = options as { highWaterMark?: number };
  const hasItsKeys = Object.hasOwn(options, 'path') && Object.hasOwn(options, 'localAddress');
  return hasItsKeys && (highWaterMark === 16 * 1024 || highWaterMark === 64 * 1024);
}
