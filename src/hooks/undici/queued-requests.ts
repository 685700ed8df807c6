import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { codeOf } from '../../common/errors';
import type { Undo } from '../../common/patch';
import { monotonicNow, setImmediate } from '../../common/timers';
import {
  type UndiciRequest,
  awaitsConnection,
  failRequest,
  hasUndicisHandler,
  startEarly,
} from '../../internals/undici';
import { isTls } from '../../sockets/hold';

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

  /** Lets go of requests that have started. True if anything is left. */
  sweep(): boolean {
    this.#fresh = this.#fresh.filter(awaitsConnection);
    for (const request of this.#watched) if (!awaitsConnection(request)) this.#watched.delete(request);
    return this.#fresh.length + this.#watched.size + this.#dials.size > 0;
  }

  dialled(socket: Socket): void {
    const undo = outwaitDefaultTimeout(socket);
    const done = (): void => {
      undo();
      this.#dials.delete(socket.off('connect', done).off('close', done));
    };
    this.#dials.add(socket.on('connect', done).on('close', done));

    const fresh = this.#fresh.splice(0).filter(awaitsConnection);
    // undici dials in the same tick for a request without a streamed body, so this dial is for the last.
    const last = fresh.at(-1);
    const owner = last && (last.body === null || Buffer.isBuffer(last.body)) ? last : undefined;
    for (const request of fresh) this.#watch(request, request === owner ? socket : undefined);
  }

  #watch(request: UndiciRequest, dial: Socket | undefined): void {
    this.#watched.add(request);
    if (!hasUndicisHandler(request)) return;
    const abort = (reason: unknown): void => {
      // Not from within the handler's start, nor from within undici's dial.
      process.nextTick(failRequest, request, reason);
      setImmediate(() => this.#closeUnwanted(dial, reason));
    };
    try {
      startEarly(request, abort);
    } catch (error) {
      abort(error);
    }
  }

  /** A dial that fails takes its client's whole queue with it, so one that others may need is left alone. */
  #closeUnwanted(dial: Socket | undefined, cause: unknown): void {
    this.sweep();
    const waiting = this.#fresh.length + this.#watched.size;
    const spare = dial && this.#dials.has(dial) && this.#dials.size > waiting ? [dial] : [];
    for (const socket of waiting === 0 ? this.#dials : spare)
      socket.destroy(new Error('Request aborted', { cause }));
  }
}

const DEFAULT_LIMIT = 10_000;

/**
 * Makes undici's default limit for a connection wait for the tunnel, which has a limit of its own. It would cut
 * failover short and hide our error. Any other limit is the caller's, and holds. Undo it when the socket connects.
 */
function outwaitDefaultTimeout(socket: Socket): Undo {
  const started = monotonicNow();
  const { destroy } = socket;
  const value = (error?: Error): Socket => {
    if (!socket.connecting || !isDefaultTimeout(error, monotonicNow() - started))
      return destroy.call(socket, error);
    if (!isTls(socket)) return socket;
    return socket.once('connect', () => {
      const deadline = new Deadline(DEFAULT_LIMIT, () => socket.destroy(error)).unref();
      socket.once('secureConnect', () => deadline.clear());
    });
  };
  Object.defineProperty(socket, 'destroy', { value, writable: true, configurable: true });
  // Not `delete`, after which V8 would keep the socket's fields in a dictionary and slow each request on it.
  return () => void (socket.destroy === value && (socket.destroy = destroy));
}

function isDefaultTimeout(error: Error | undefined, elapsed: number): boolean {
  if (codeOf(error) !== 'UND_ERR_CONNECT_TIMEOUT') return false;
  // Early releases of version 6 do not name the limit, and their timer is coarse.
  const named = /timeout: (\d+)ms/.exec(error?.message ?? '')?.[1];
  return Math.abs(Number(named ?? elapsed) - DEFAULT_LIMIT) <= (named ? 0 : 1000);
}
