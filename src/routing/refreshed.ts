import { messageOf } from '../common/errors';
import { warnOnce } from '../common/events';
import { now } from '../common/timers';
import { type Decision, type Resolver, type Routing, isDecided, newKey } from './decision';
import type { Target } from './target';

export interface Loaded<Value> {
  readonly value: Value;
  /** The time until the value is worth loading again. */
  readonly lifetimeMs: number;
}

/** A PAC script or the system's settings, as they were when they were loaded. */
export interface Version {
  routingFor(target: Target): Routing | Promise<Routing>;
}

const RETRY_AFTER_MS = 10_000;

/** Routes by a value that is loaded on first need and then renewed in the background. The last good one stays. */
export class RefreshedResolver<Value extends Version> implements Resolver {
  readonly #load: (previous: Value | undefined) => Promise<Loaded<Value>>;
  #value: Value | undefined;
  #loading: Promise<Value> | undefined;
  #expires = 0;
  #key = newKey();

  /** `load` returns `previous` itself if nothing has changed. */
  constructor(load: (previous: Value | undefined) => Promise<Loaded<Value>>) {
    this.#load = load;
  }

  /** A key that changes when the value does. Reading it renews the value too, for traffic on kept-alive sockets. */
  get key(): string {
    this.#renewIfDue();
    return this.#key;
  }

  async resolve(target: Target): Promise<Decision> {
    this.#renewIfDue();
    const value = this.#value ?? (await (this.#loading ??= this.#reload()));
    const routing = await value.routingFor(target);
    return isDecided(routing) ? routing : routing.resolve(target);
  }

  #renewIfDue(): void {
    if (this.#value === undefined || this.#loading || now() < this.#expires) return;
    this.#loading = this.#reload();
    this.#loading.catch((error: unknown) => {
      this.#expires = now() + RETRY_AFTER_MS;
      warnOnce('WARN_PROXY_STALE', `${messageOf(error)} The last good version stays in use.`);
    });
  }

  async #reload(): Promise<Value> {
    try {
      const { value, lifetimeMs } = await this.#load(this.#value);
      if (this.#value !== undefined && this.#value !== value) this.#key = newKey();
      this.#expires = now() + lifetimeMs;
      this.#value = value;
      return value;
    } finally {
      this.#loading = undefined;
    }
  }
}
