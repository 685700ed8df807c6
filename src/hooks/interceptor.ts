import type { Socket } from 'node:net';
import { Passthroughs } from '../compat/mocks';
import { lazy } from '../common/lazy';
import { failing, isDirect } from '../routing/decision';
import type { Address } from '../settings/host';
import type { DialContext, DialOptions } from '../sockets/dial-context';
import { holding, isTls } from '../sockets/hold';
import { trustFailure } from '../trust/contexts';
import type { Context } from './context';
import { identify, isConfiguredProxy } from './identify';

const loadRoute = lazy(() => require('../sockets/route') as typeof import('../sockets/route'));
const loadTakeover = lazy(() => require('../sockets/takeover') as typeof import('../sockets/takeover'));

/** Calls the `connect()` beneath ours: as the client called it, or with other options. */
type Proceed = (options?: DialOptions) => Socket;

/** Decides for each dial of the process whether it goes direct or is routed. */
export class Interceptor {
  readonly #context: Context;
  readonly #passthroughs = new Passthroughs();

  constructor(context: Context) {
    this.#context = context;
  }

  intercept(socket: Socket, address: Address, options: DialOptions, proceed: Proceed): Socket {
    const dial = identify(this.#context, { address, options, secure: isTls(socket) }, this.#passthroughs);
    if (!dial || this.#passthroughs.defer(socket, address, dial)) return proceed();

    const finish = this.#finisherFor(socket, dial, options);
    if (finish) this.#passthroughs.hold(socket, (onLookup) => proceed(holding(options, onLookup)), finish);
    else proceed();
    dial.onSocket?.(socket, finish !== undefined);
    return socket;
  }

  stop(): void {
    this.#passthroughs.stop();
  }

  /** What finishes the connection once the socket is held. Undefined if it goes direct. */
  #finisherFor(
    socket: Socket,
    dial: DialContext,
    options: DialOptions,
  ): ((held: Socket) => void) | undefined {
    const { router, pendingRequests } = this.#context;
    if (dial.toProxy && isConfiguredProxy(router, dial.target))
      return (held) =>
        loadTakeover().takeOver(held, options, router, dial.target, (asked) => pendingRequests.find(asked));

    const failure = isTls(socket) ? trustFailure(router.settings, options) : undefined;
    const routing = failure ? failing(failure) : dial.routing;
    return isDirect(routing)
      ? undefined
      : (held): void => loadRoute().routeSocket(held, options, router, { ...dial, routing });
  }
}
