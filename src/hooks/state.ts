// What the hooks share. They are installed once, and serve each `bootstrap()` in turn.
import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import type { ProxyError } from '../common/errors';
import { isOutermost } from '../common/patch';
import { clearInterval, setInterval } from '../common/timers';
import { socketBeneath } from '../internals/http';
import { type Routing, direct } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, sameAddress } from '../routing/target';
import type { Address } from '../settings/host';
import { DIRECT } from '../sockets/agents/generation';
import type { DialContext } from '../sockets/dial-context';

interface State {
  /** The router of the latest `bootstrap()`. */
  router: Router;
  isRunning: boolean;
  /** Why no request can be routed in this process, if a patch could not be made. */
  fault: ProxyError | undefined;
  /** The generation of the connections that were open before we came: direct, unless another copy has run. */
  earlier: string;
  /** The owner of Node's `connect()`, once `net` has loaded. */
  socketPrototype: object | undefined;
  /** Called before each request, to put back a patch that a mock has thrown away. */
  renewConnect: () => void;
}

export const state = {
  isRunning: false,
  fault: undefined,
  earlier: DIRECT,
  socketPrototype: undefined,
  renewConnect() {},
} as State;

export const STOPPED = direct('proxywide has been stopped');

/** The routing for a request that begins now. `name` is the host's name, if the client has looked it up by itself. */
export function routingNow(target: Target, name?: unknown): Routing {
  return state.isRunning ? state.router.routingByName(target, name) : STOPPED;
}

/** Each socket that has passed our `connect()`. For one that was taken for other TCP, it has the address. */
export const dialled = new WeakMap<Socket, Address | 'identified'>();

/** What our `connect()` has seen of a socket, or of the one beneath its TLS. */
export function dialOf(socket: Socket | undefined): Address | 'identified' | undefined {
  return socket && (dialled.get(socket) ?? dialOf(socketBeneath(socket)));
}

/** Whether a request's new socket needs the last check: it was taken for other TCP, or may have been dialled past us. */
export function mayEscape(socket: Socket): boolean {
  const dial = dialOf(socket);
  return dial ? dial !== 'identified' : !isOutermost(state.socketPrototype ?? {}, 'connect');
}

/** A request of `http` that waits for a socket from a client whose dial may not have its tag. */
export interface PendingRequest {
  readonly request: ClientRequest;
  /** The request's path before its agent saw it. */
  readonly path: string;
  /** The proxy of the client's own agent, where it shows one. */
  readonly ownProxy: Address | undefined;
  isWaiting(): boolean;
  /** Undefined if a dial to this port is not the awaited one. */
  contextFor(address: Address): DialContext | undefined;
}

const SWEEP_INTERVAL_MS = 500;

/** They are let go of by a timer, since a listener of ours on a request would be a change that the program can see. */
class PendingRequests {
  readonly #byHost = new Map<string, Set<PendingRequest>>();
  readonly #byRequest = new WeakMap<ClientRequest, PendingRequest>();
  #sweeper: NodeJS.Timeout | undefined;

  add(host: string, pending: PendingRequest): void {
    const key = hostKey(host);
    this.#byHost.set(key, (this.#byHost.get(key) ?? new Set()).add(pending));
    this.#byRequest.set(pending.request, pending);
    this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP_INTERVAL_MS).unref();
  }

  of(request: ClientRequest): PendingRequest | undefined {
    return this.#byRequest.get(request);
  }

  /** Whether any request waits. */
  any(): boolean {
    return this.#some(() => true);
  }

  /**
   * The oldest request for this address, except for those that are `taken`. `name` is the host itself, or the TLS name
   * under which it is dialled.
   */
  find(
    address: Address,
    taken?: WeakSet<object>,
    name = address.host,
  ): { dial: DialContext; request: ClientRequest } | undefined {
    const set = this.#byHost.get(hostKey(name));
    for (const pending of set ?? []) {
      const { request } = pending;
      if (!pending.isWaiting()) set?.delete(pending);
      // One that has its socket is served by a dial of that socket alone.
      else if (!request.socket && !taken?.has(request)) {
        const dial = pending.contextFor(address);
        if (dial) return { dial, request };
      }
    }
    return undefined;
  }

  hasOwnProxyAt(address: Address): boolean {
    return this.#some(({ ownProxy }) => ownProxy !== undefined && sameAddress(ownProxy, address));
  }

  #some(test: (pending: PendingRequest) => boolean): boolean {
    for (const [host, set] of this.#byHost) {
      for (const pending of set) {
        if (!pending.isWaiting()) set.delete(pending);
        else if (test(pending)) return true;
      }
      if (set.size === 0) this.#byHost.delete(host);
    }
    return false;
  }

  #sweep(): void {
    this.#some(() => false);
    if (this.#byHost.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}

export const pendingRequests = new PendingRequests();

/** The sockets that went to a request before they were connected, and what a later dial by one of them is for. */
export const handedOver = new WeakMap<Socket, (address: Address) => DialContext | undefined>();

export function hostKey(host: string): string {
  return (host.startsWith('[') ? host.slice(1, -1) : host).toLowerCase();
}
