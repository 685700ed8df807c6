import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { lazy, nodesGlobal } from '../../common/lazy';
import { type Undo, patch, undoAll } from '../../common/patch';
import { onLoad } from '../../internals/builtin-load';
import { CHANNELS, GLOBAL_DISPATCHER_SLOTS, type UndiciRequest, isPlainAgent } from '../../internals/undici';
import type { DispatchOptions } from '../../sockets/agents/dispatch';
import type { Context } from '../context';
import type { DialMessage, UndiciRouter } from './undici-router';

const loadRouter = lazy(() => require('./undici-router') as typeof import('./undici-router'));
const loadSecret = lazy(() => require('../../proxy/auth/secret') as typeof import('../../proxy/auth/secret'));
const loadEscapes = lazy(() => require('../escapes') as typeof import('../escapes'));

/**
 * Covers fetch, WebSocket, EventSource and every undici dispatcher, of any version, without loading any. The first
 * layer is the global dispatcher. The second is the channels on which they all announce each request and dial.
 */
export function hookUndici(context: Context): Undo {
  let loaded: UndiciRouter | undefined;
  const undici = (): UndiciRouter => (loaded ??= new (loadRouter().UndiciRouter)(context));
  const dispatchers = new GlobalDispatchers(context, undici);
  const onRequest = (message: unknown): void =>
    undici().onRequest((message as { request: UndiciRequest }).request);
  const onDial = (message: DialMessage): void => {
    dispatchers.update();
    undici().onDial(message);
  };
  // The last check costs each request a message, so it starts only once a connection may need it.
  let stopChecking: Undo | undefined;
  const startChecking = (): Undo =>
    (stopChecking ??= listen(CHANNELS.send, loadEscapes().undiciCheck(context, undici())));
  const undos = [
    () => stopChecking?.(),
    () => dispatchers.undo(),
    hearRequests(context, onRequest),
    listen(CHANNELS.dial, onDial),
    listen(CHANNELS.connected, (message: DialMessage) => loaded?.onDialEnd(message) && startChecking()),
    listen(CHANNELS.dialFailed, (message: DialMessage) => loaded?.onDialEnd(message)),
    () => loaded?.stop(),
  ];
  // By then it is known whether dials are intercepted.
  undos.push(
    onLoad(['net'], () =>
      dispatchers.werePresent || !context.interceptsDials ? startChecking() : (): void => {},
    ),
  );
  context.afterConfigure.push(() => loaded?.retireAll());
  context.hasWaitingRequest.push(() => loaded?.hasWaitingRequest() === true);
  return undoAll(undos);
}

/** Listens for requests. A listener that is added while a message goes out may miss it, so a trigger passes that on. */
function hearRequests({ firstStage }: Context, listener: (message: unknown) => void): Undo {
  if (!firstStage) return listen(CHANNELS.request, listener);
  firstStage.undiciListener = listener;
  return () => void unsubscribe(CHANNELS.request, firstStage.onUndiciRequest);
}

function listen<Message>(name: string, listener: (message: Message) => void): Undo {
  subscribe(name, listener as (message: unknown) => void);
  return () => void unsubscribe(name, listener as (message: unknown) => void);
}

type Dispatch = (this: object, options: DispatchOptions, handler: object) => boolean;

/**
 * The first layer for fetch: patches `dispatch()` of whichever dispatcher is the global one, when it comes into
 * use. It stays the same object, with its pools.
 */
class GlobalDispatchers {
  /** An undici was loaded before us, and may hold direct connections. */
  readonly werePresent: boolean;
  readonly #context: Context;
  readonly #undici: () => UndiciRouter;
  readonly #patched = new WeakSet<object>();
  readonly #undos: Undo[] = [];
  #hasProxyFunction = false;
  #hasSecretFunction = false;

  constructor(context: Context, undici: () => UndiciRouter) {
    this.#context = context;
    this.#undici = undici;
    this.werePresent = !context.firstStage && GLOBAL_DISPATCHER_SLOTS.some((slot) => slot in nodesGlobal);
    this.update(this.werePresent);
    this.#followOptions();
    context.afterConfigure.push(() => this.#followOptions());
    for (const scope of new Set([globalThis, nodesGlobal])) this.#undos.push(this.#hookFetch(scope));
  }

  /** Patches a dispatcher that has become the global one. `isOld` says that it may hold direct connections. */
  update(isOld = false): void {
    // It runs for each fetch, and an iterator would cost more than the work.
    for (let at = 0; at < GLOBAL_DISPATCHER_SLOTS.length; at++) {
      const dispatcher = (nodesGlobal as Record<symbol, object | undefined>)[
        GLOBAL_DISPATCHER_SLOTS[at] as symbol
      ];
      if (!dispatcher || this.#patched.has(dispatcher)) continue;
      this.#patched.add(dispatcher);
      // A mock, a proxy agent or a wrapper dials through others, which the channels and the socket show.
      if (isPlainAgent(dispatcher) || !this.#context.interceptsDials) this.#patch(dispatcher, isOld);
    }
  }

  undo(): void {
    undoAll(this.#undos)();
  }

  #hookFetch(scope: typeof globalThis): Undo {
    // A mock or a framework has put its own there, with properties that a wrapper would hide.
    if (!this.#context.firstStage && Object.keys(scope.fetch ?? {}).length > 0) return () => {};
    let isLoaded = false;
    const wrap =
      (original: typeof fetch): typeof fetch =>
      (...args) => {
        if (!isLoaded) isLoaded = loadNodesUndici();
        this.update();
        return Reflect.apply(original, undefined, args);
      };
    return patch(scope, 'fetch', wrap).undo;
  }

  /** A proxy function needs the dispatcher from the first request on, whichever way that is made. */
  #followOptions(): void {
    const { proxy, auth, proxyHeaders } = this.#context.router.settings.options();
    this.#hasProxyFunction = typeof proxy === 'function';
    this.#hasSecretFunction = typeof auth === 'function' || typeof proxyHeaders === 'function';
    if (this.#hasProxyFunction && loadNodesUndici()) this.update();
  }

  #patch(dispatcher: object, isOld: boolean): void {
    const wrap = (original: Dispatch): Dispatch => {
      const send = (undici: UndiciRouter, options: DispatchOptions, handler: object): boolean => {
        const heard = undici.requestsHeard;
        const hasRoom = original.call(dispatcher, options, handler);
        if (undici.requestsHeard === heard) undici.onQueued(options, handler);
        return hasRoom;
      };
      return (options, handler) => {
        const undici = this.#undici();
        if (!this.#context.interceptsDials) loadEscapes().refuseUnroutable(this.#context.router, options);
        // An `auth` function's own request must not queue behind the very connection that waits for its answer.
        const variant = this.#hasSecretFunction && loadSecret().isWithinCall() ? 'inner' : undefined;
        // The other three are the cases in which a pool could outlive its route.
        if (variant || isOld || this.#hasProxyFunction || undici.meetsOtherSession(options))
          return undici.dispatchToOwnPool(
            dispatcher,
            options,
            (keyed) => send(undici, keyed, handler),
            variant,
          );
        if (undici.requestsHeard > 0 && undici.hearsDials) return send(undici, options, handler);
        return undici.dispatch(options, () => send(undici, options, handler));
      };
    };
    this.#undos.push(patch(dispatcher, 'dispatch', wrap).undo);
  }
}

/**
 * Has Node's own undici fill the empty slots. Reading one of its classes loads it. It is left alone if another has
 * filled one, since version 8 would replace the dispatcher that a program has given an older one.
 */
function loadNodesUndici(): true {
  if (!GLOBAL_DISPATCHER_SLOTS.some((slot) => slot in nodesGlobal)) void nodesGlobal.Headers;
  return true;
}
