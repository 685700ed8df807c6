import type { Socket } from 'node:net';
import { setImmediate } from '../../common/timers';
import type { UndiciRequest } from '../../internals/undici';
import { awaitsConnection, failRequest, hasUndicisHandler, startEarly } from '../../internals/undici-request';

/**
 * The requests to one origin that undici has no connection for yet, and the routed dials that they wait for.
 * undici hands a request its abort function only once it has a connection, so an abort would leave the set-up
 * running. Its own handlers are therefore started early; one that the program wrote starts when undici says.
 */
export class QueuedRequests {
  #fresh: UndiciRequest[] = [];
  /** Those that a dial has been made for. */
  readonly #watched = new Set<UndiciRequest>();
  readonly #dials = new Set<Socket>();

  add(request: UndiciRequest): void {
    const fresh = this.#fresh;
    while (fresh.length > 0 && !awaitsConnection(fresh[fresh.length - 1] as UndiciRequest)) fresh.pop();
    fresh.push(request);
  }

  /** The request that a dial made now is most likely for. */
  get latest(): UndiciRequest | undefined {
    return this.#fresh.findLast(awaitsConnection) ?? [...this.#watched].findLast(awaitsConnection);
  }

  some(test: (request: UndiciRequest) => boolean): boolean {
    return [...this.#watched, ...this.#fresh].some((request) => awaitsConnection(request) && test(request));
  }

  /** Lets go of requests that have started. True if anything is left. */
  sweep(): boolean {
    this.#fresh = this.#fresh.filter(awaitsConnection);
    for (const request of this.#watched) if (!awaitsConnection(request)) this.#watched.delete(request);
    return this.#fresh.length + this.#watched.size + this.#dials.size > 0;
  }

  dialled(socket: Socket): void {
    const done = (): void => void this.#dials.delete(socket.off('connect', done).off('close', done));
    this.#dials.add(socket.on('connect', done).on('close', done));

    for (const request of this.#fresh.splice(0).filter(awaitsConnection)) this.#watch(request);
  }

  #watch(request: UndiciRequest): void {
    this.#watched.add(request);
    if (!hasUndicisHandler(request)) return;
    const abort = (reason: unknown): void => {
      // Not from within the handler's start, nor from within undici's dial.
      process.nextTick(failRequest, request, reason);
      setImmediate(() => this.#closeUnwanted(reason));
    };
    try {
      startEarly(request, abort);
    } catch (error) {
      abort(error);
    }
  }

  /** A dial that fails takes its client's whole queue with it, so they are closed only once no request waits. */
  #closeUnwanted(cause: unknown): void {
    if (this.latest) return;
    for (const socket of this.#dials) socket.destroy(new Error('Request aborted', { cause }));
  }
}
