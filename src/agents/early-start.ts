import type { Dispatcher } from 'undici';

type Handler = Dispatcher.DispatchHandler;
type Abort = (reason?: Error) => void;

/**
 * Lets fetch, or a request with a signal, be aborted while its tunnel is made. undici offers a handler its abort
 * function only once there is a connection, which would leave the set-up running. The handler still starts once.
 */
export class EarlyStart {
  /** What undici gets in place of the request's own handler. */
  readonly handler: Handler;
  readonly #own: Handler;
  #abort: Abort | undefined;
  #hasFailed = false;

  static for(request: Dispatcher.DispatchOptions, handler: Handler): EarlyStart | undefined {
    const { signal, headers } = request as { signal?: unknown; headers?: object };
    const canAbort = Boolean(signal) || Object.hasOwn(headers ?? {}, 'sec-fetch-mode');
    return canAbort && handler.onConnect ? new EarlyStart(handler) : undefined;
  }

  private constructor(own: Handler) {
    this.#own = own;
    const ours: Handler = {
      onConnect: (abort) => this.#connected(abort),
      onError: (error) => this.#fail(error),
    };
    this.handler = new Proxy(own, {
      get(_, name): unknown {
        const value: unknown = Reflect.get(Object.hasOwn(ours, name) ? ours : own, name);
        return typeof value === 'function' ? value.bind(own) : value;
      },
    });
  }

  /** `giveUp` is called if the request is aborted before it has a connection. */
  start(giveUp: (error: Error) => unknown): void {
    this.#abort = (reason): void => {
      const error = new Error('Request aborted', { cause: reason });
      process.nextTick(() => (this.#fail(reason ?? error), giveUp(error)));
    };
    this.#own.onConnect?.((reason) => this.#abort?.(reason));
  }

  #connected(abort: Abort): void {
    if (this.#hasFailed) abort();
    else if (this.#abort) this.#abort = abort;
    else this.#own.onConnect?.(abort);
  }

  #fail(error: Error): void {
    if (this.#hasFailed) return;
    this.#hasFailed = true;
    this.#own.onError?.(error);
  }
}
