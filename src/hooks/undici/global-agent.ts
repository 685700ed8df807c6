import type { Socket } from 'node:net';
import { type Routing, isDirect } from '../../routing/decision';
import type { Context } from '../context';
import { DIAL_CONTEXT, type DialContext, isProxyRequest } from '../../sockets/dial-context';
import { symbolOf } from '../../internals/lookup';
import { type Undo, undoAll } from '../../common/patch';
import { type DispatchOptions, KeyedOrigin, dispatchByRouting, targetOfDispatch } from './dispatch';

type Dispatch = (options: DispatchOptions, handler: unknown) => boolean;
type Dispatcher = { dispatch: Dispatch } & Record<symbol, { connect?: unknown }>;

const SLOTS = [Symbol.for('undici.globalDispatcher.1'), Symbol.for('undici.globalDispatcher.2')];

export function globalDispatchers(): Dispatcher[] {
  return SLOTS.map((slot) => (globalThis as Record<symbol, Dispatcher | undefined>)[slot]).filter(
    (found) => found !== undefined,
  );
}

/**
 * Gives each route a pool of its own in the global dispatcher. That is needed only where a pool could
 * outlive its route: it was there before us, the options have changed, or a function chooses per request.
 */
export function hookGlobalAgent(
  { router, afterConfigure }: Context,
  trackerFor: (origin: string, routed: boolean) => (socket: Socket) => void,
): Undo {
  const undos: Undo[] = [];

  const separatePools = (agent: Dispatcher): void => {
    const optionsKey = symbolOf(agent, 'options');
    // Only a plain Agent has both. A mock or a proxy agent is the user's own choice.
    if (!optionsKey || !symbolOf(agent, 'onDrain') || Object.hasOwn(agent, 'dispatch')) return;
    const original = agent.dispatch.bind(agent);
    const settings = agent[optionsKey] ?? {};
    if (typeof settings.connect === 'function') return;

    const dispatch: Dispatch = (options, handler) => {
      const target = targetOfDispatch(options);
      if (!target || isProxyRequest(options.method, options.path, target)) return original(options, handler);
      return dispatchByRouting(router, target, (routing: Routing) => {
        const origin = new KeyedOrigin(options.origin as string, target, routing);
        const onSocket = trackerFor(origin.origin, !isDirect(routing));
        const dial: DialContext = {
          target,
          routing,
          opaque: options.upgrade ? 'upgrade' : undefined,
          onSocket,
        };
        // A new pool copies these into every dial that it makes.
        agent[optionsKey] = {
          ...settings,
          connect: { ...(settings.connect as object), [DIAL_CONTEXT]: dial },
        };
        try {
          return original({ ...options, origin }, handler);
        } finally {
          agent[optionsKey] = settings;
        }
      });
    };
    Object.defineProperty(agent, 'dispatch', { value: dispatch, writable: true, configurable: true });
    undos.push(() => void (agent.dispatch === dispatch && Reflect.deleteProperty(agent, 'dispatch')));
  };

  const update = (): void => {
    // Reading a class of fetch loads Node's undici, which fills the slots.
    if (typeof router.settings.options().proxy === 'function') void globalThis.Headers;
    globalDispatchers().forEach(separatePools);
  };
  update();
  afterConfigure.push(update);
  return undoAll(undos);
}
