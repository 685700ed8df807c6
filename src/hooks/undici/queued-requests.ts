import type { Socket } from 'node:net';
import { codeOf } from '../../common/errors';
import { clearTimeout, monotonicNow, setImmediate, setTimeout } from '../../common/timers';

type Abort = (reason?: unknown) => void;

/** What undici 6, 7 and 8 publish as a request. Version 8 renamed `onConnect`. */
export interface UndiciRequest {
  origin: string | URL;
  readonly method: string;
  readonly path: string;
  readonly upgrade: string | null;
  readonly body: unknown;
  readonly aborted: boolean;
  readonly completed: boolean;
  abort: Abort | null;
  error?: unknown;
  onConnect?(abort: Abort): void;
  onRequestStart?(abort: Abort, context: null): void;
}

const DEFAULT_CONNECT_TIMEOUT = 10_000;

/**
 * The requests to one origin that undici has not started yet, and the routed dials that they wait for.
 * undici hands a request its abort function only once it has a connection, so an abort would leave the
 * set-up running. We hand out one of our own before that; handlers are written to take several.
 */
export class QueuedRequests {
  #fresh: UndiciRequest[] = [];
  readonly #watched = new Map<UndiciRequest, Abort>();
  readonly #dials = new Set<Socket>();

  add(request: UndiciRequest): void {
    while (this.#fresh[0] && !this.#waits(this.#fresh[0])) this.#fresh.shift();
    this.#fresh.push(request);
  }

  /** The request that a dial made now is most likely for. */
  get latest(): UndiciRequest | undefined {
    const waits = (request: UndiciRequest): boolean => this.#waits(request);
    return this.#fresh.findLast(waits) ?? [...this.#watched.keys()].findLast(waits);
  }

  /** Lets go of requests that have started. True if none is left. */
  sweep(): boolean {
    this.#fresh = this.#fresh.filter((request) => this.#waits(request));
    for (const request of this.#watched.keys()) if (!this.#waits(request)) this.#watched.delete(request);
    return this.#fresh.length + this.#watched.size + this.#dials.size === 0;
  }

  dialled(socket: Socket): void {
    const done = (): void => {
      this.#dials.delete(socket);
      socket.off('connect', done).off('close', done);
    };
    this.#dials.add(socket.on('connect', done).on('close', done));
    outwaitDefaultTimeout(socket);

    const fresh = this.#fresh.splice(0).filter((request) => this.#waits(request));
    // undici dials in the same tick for a request without a streamed body, so this dial is for the last.
    const last = fresh.at(-1);
    const owner = last && (last.body === null || Buffer.isBuffer(last.body)) ? last : undefined;
    for (const request of fresh) this.#watch(request, request === owner ? socket : undefined);
  }

  #watch(request: UndiciRequest, dial: Socket | undefined): void {
    const abort: Abort = (reason) => {
      if (!this.#waits(request)) return;
      // With this, undici aborts the request by itself if a connection comes.
      request.error =
        reason ??
        Object.assign(new Error('Request aborted'), { name: 'AbortError', code: 'UND_ERR_ABORTED' });
      setImmediate(() => this.#closeUnwanted(dial, request.error));
    };
    this.#watched.set(request, abort);
    try {
      if (request.onRequestStart) request.onRequestStart(abort, null);
      else request.onConnect?.(abort);
    } catch (error) {
      abort(error);
    }
  }

  /** A dial that fails takes its client's whole queue with it, so one that others may need is left alone. */
  #closeUnwanted(dial: Socket | undefined, reason: unknown): void {
    this.sweep();
    const waiting = this.#fresh.length + this.#watched.size;
    const spare = dial && this.#dials.has(dial) && this.#dials.size > waiting ? [dial] : [];
    const error = reason instanceof Error ? reason : new Error('Request aborted', { cause: reason });
    for (const socket of waiting === 0 ? this.#dials : spare) socket.destroy(error);
  }

  #waits(request: UndiciRequest): boolean {
    if (request.aborted || request.completed || request.error) return false;
    return !request.abort || request.abort === this.#watched.get(request);
  }
}

/**
 * undici gives a connection 10 s unless told otherwise, which would cut failover short and hide our error.
 * That limit waits for the tunnel, which has a limit of its own. Any other is the caller's, and holds.
 */
function outwaitDefaultTimeout(socket: Socket): void {
  const started = monotonicNow();
  const { destroy } = socket;
  socket.destroy = (error): Socket => {
    const elapsed = monotonicNow() - started;
    // Early releases of version 6 do not name the limit, and their timer is coarse.
    const named = /timeout: (\d+)ms/.exec(error?.message ?? '')?.[1];
    const isDefault = Math.abs(Number(named ?? elapsed) - DEFAULT_CONNECT_TIMEOUT) <= (named ? 0 : 1000);
    if (codeOf(error) !== 'UND_ERR_CONNECT_TIMEOUT' || !isDefault || !socket.connecting) {
      return destroy.call(socket, error);
    }
    if (!('encrypted' in socket)) return socket;
    return socket.once('connect', () => {
      const timer = setTimeout(() => socket.destroy(error), DEFAULT_CONNECT_TIMEOUT).unref();
      socket.once('secureConnect', () => clearTimeout(timer));
    });
  };
}
