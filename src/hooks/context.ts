import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { Sweeper } from '../common/timers';
import { socketBeneath } from '../internals/http';
import type { Router } from '../routing/router';
import { sameAddress } from '../routing/target';
import type { Address } from '../settings/host';
import type { DialContext } from '../sockets/dial-context';
import type { FirstStage } from './triggers';

/** What the hooks of one `bootstrap()` share. */
export interface Context {
  /** After `stop()` it is one with no proxy, for as long as earlier requests need the hooks. */
  router: Router;
  /** Present if the preload has waited until now to install the hooks. */
  readonly firstStage: FirstStage | undefined;
  readonly pendingRequests: PendingRequests;
  /** Run before each request. Each must be cheap when it has nothing to do. */
  readonly beforeRequest: (() => void)[];
  /** Run before a connection is made, while its TLS context can still be shaped. */
  readonly beforeDial: (() => void)[];
  /** Run after the options have changed. */
  readonly afterConfigure: (() => void)[];
  /** Each says whether a request that is to be proxied has yet to get its connection. */
  readonly hasWaitingRequest: (() => boolean)[];
  /** The sockets that were taken for other TCP than HTTP, and where each was dialled. */
  readonly leftAlone: WeakMap<Socket, Address>;
  /** The sockets that went to a request before they were connected, and what a later dial by one of them is for. */
  readonly handedOver: WeakMap<Socket, (address: Address) => DialContext | undefined>;
  /** Whether any hook stands between a client and its dial. Without one, only Node's agents can be routed. */
  interceptsDials: boolean;
  /** Whether a request is seen as it enters one of Node's agents. */
  seesAgentRequests: boolean;
}

export function runAll(steps: readonly (() => void)[]): void {
  // It runs for each request, and an iterator would cost more than the steps.
  for (let at = 0; at < steps.length; at++) steps[at]?.();
}

/** Whether a socket needs the last check: a proxy is set, and it or one beneath it was left alone. */
export function mayEscape(context: Context, socket: Socket | undefined): boolean {
  if (!socket) return false;
  if (!context.leftAlone.has(socket)) return mayEscape(context, socketBeneath(socket));
  return context.router.settings.proxySources().length > 0;
}

/** A request that waits for a socket from a client whose dial will not say what it is for. */
interface PendingRequest {
  /** The names under which the host may be dialled. */
  readonly hosts: readonly string[];
  /** The proxy of the client's own agent, where it shows one. */
  readonly ownProxy?: Address;
  readonly request?: ClientRequest;
  /** The request's path before its agent saw it. */
  readonly path?: string;
  isWaiting(): boolean;
  /** Undefined if a dial to this port is not the awaited one. */
  contextFor(address: Address): DialContext | undefined;
}

const SWEEP_INTERVAL_MS = 500;

export class PendingRequests {
  readonly #byHost = new Map<string, Set<PendingRequest>>();
  readonly #sweeper = new Sweeper(SWEEP_INTERVAL_MS, () => this.#sweep());

  /** Whether any request waits. */
  any(): boolean {
    return this.#some(() => true);
  }

  add(pending: PendingRequest): void {
    for (const host of pending.hosts.map(keyOf))
      this.#byHost.set(host, (this.#byHost.get(host) ?? new Set()).add(pending));
    this.#sweeper.start();
  }

  /**
   * The oldest request for this address, except for those that are `taken`. `name` is the host itself, or the TLS name
   * under which it is dialled.
   */
  find(
    address: Address,
    name = address.host,
    taken?: WeakSet<object>,
  ): (PendingRequest & { dial: DialContext }) | undefined {
    const set = this.#byHost.get(keyOf(name));
    for (const pending of set ?? []) {
      if (!pending.isWaiting()) set?.delete(pending);
      if (taken?.has(pending.request as object)) continue;
      // One that has its socket is served by a dial of that socket alone.
      const dial = set?.has(pending) && !pending.request?.socket ? pending.contextFor(address) : undefined;
      if (dial) return { ...pending, dial };
    }
    return undefined;
  }

  of(request: ClientRequest): PendingRequest | undefined {
    for (const pending of this.#byHost.get(keyOf(request.host)) ?? [])
      if (pending.request === request) return pending;
    return undefined;
  }

  hasOwnProxyAt(address: Address): boolean {
    return this.#some(({ ownProxy }) => ownProxy !== undefined && sameAddress(ownProxy, address));
  }

  clear(): void {
    this.#byHost.clear();
    this.#sweeper.stop();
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

  #sweep(): boolean {
    this.#some(() => false);
    return this.#byHost.size > 0;
  }
}

function keyOf(host: string): string {
  return (host.startsWith('[') ? host.slice(1, -1) : host).toLowerCase();
}
