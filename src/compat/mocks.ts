import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { BoundedMap } from '../common/bounded-map';
import { type Address, authority } from '../settings/host';
import type { DialContext } from '../sockets/dial-context';
import { hidden } from '../internals/lookup';

// nock 15 and msw 3 patch `connect()` as we do. They turn the client's socket into a façade that never
// dials, and for a request that no mock takes they open a second socket, the passthrough. We route that one.

export function isMockFacade(socket: Socket): boolean {
  return Object.hasOwn(socket, 'connect') && hidden(socket, 'kPatched') === true;
}

export function isMockPassthrough(socket: Socket): boolean {
  return hidden(socket, 'kPatched') === true;
}

/** nock 14 and msw 2 patch `http.request()` instead, and want a handle on the socket that they dial. */
export function isRequestMockActive(): boolean {
  return Symbol.for('client-request-interceptor') in globalThis;
}

export class Passthroughs {
  readonly #contexts = new BoundedMap<string, DialContext>(200);
  #watching = false;
  #dialling: Socket | undefined;
  readonly #onDial = (message: unknown): void => {
    this.#dialling = (message as { socket: Socket }).socket;
    queueMicrotask(() => (this.#dialling = undefined));
  };

  /** Keeps a façade's dial context for its passthrough, which comes later and without a tag. */
  remember(address: Address, dial: DialContext): void {
    this.#contexts.set(authority(address), dial);
    if (!this.#watching) subscribe('net.client.socket', this.#onDial);
    this.#watching = true;
  }

  recall(address: Address): DialContext | undefined {
    return this.#watching ? this.#contexts.get(authority(address)) : undefined;
  }

  /** The socket that is inside `connect()` now. A mock that was loaded before us dials beneath our patch. */
  get dialling(): Socket | undefined {
    return this.#dialling;
  }

  stop(): void {
    unsubscribe('net.client.socket', this.#onDial);
  }
}
