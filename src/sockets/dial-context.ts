import type { Socket } from 'node:net';
import type { Routing } from '../routing/decision';
import { type Target, sameAddress, targetOfAbsoluteForm } from '../routing/target';
import type { Address } from '../settings/host';

/** What a connection is for. The socket hook cannot see that, so the hooks above it say. */
export interface DialContext {
  readonly target: Target;
  readonly routing: Routing;
  /** The bytes need a tunnel even to a plain-HTTP target: an upgrade, or HTTP/2. */
  readonly opaque?: 'upgrade' | 'h2';
  /** The client takes the address for a proxy. */
  readonly toProxy?: boolean;
  /** Told of the socket that is dialled for it. */
  readonly onSocket?: (socket: Socket) => void;
}

/** The key under which a dial context travels in the options that end up at `connect()`. */
export const DIAL_CONTEXT: unique symbol = Symbol('proxywide.intent');

export interface Tagged {
  [DIAL_CONTEXT]?: DialContext;
}

/** A CONNECT, or an absolute URL of another host, is what a client says to a proxy. */
export function isProxyRequest(method: string, path: string, address: Address): boolean {
  if (method === 'CONNECT') return true;
  const named = targetOfAbsoluteForm(path);
  return named !== undefined && !sameAddress(named, address);
}

/** A request that waits for a socket from a client whose dial will not carry our tag. */
export interface PendingRequest {
  /** The names under which the host may be dialled. */
  readonly hosts: readonly string[];
  /** Undefined if a dial to this port is not the awaited one. */
  contextFor(address: Address): DialContext | undefined;
  /** The proxy of the client's own agent, where it shows one. */
  readonly ownProxy?: Address;
  readonly request?: NodeJS.EventEmitter;
}

export class PendingRequests {
  readonly #byHost = new Map<string, Set<PendingRequest>>();

  get isEmpty(): boolean {
    return this.#byHost.size === 0;
  }

  /** Returns the way to withdraw it. */
  add(pending: PendingRequest): () => void {
    const hosts = pending.hosts.map(keyOf);
    for (const host of hosts) this.#byHost.set(host, (this.#byHost.get(host) ?? new Set()).add(pending));
    return () => {
      for (const host of hosts) {
        const set = this.#byHost.get(host);
        if (set?.delete(pending) && set.size === 0) this.#byHost.delete(host);
      }
    };
  }

  /** `name` is the host itself, or the TLS name under which an address is dialled. */
  find(address: Address, name = address.host): { dial: DialContext; pending: PendingRequest } | undefined {
    for (const pending of this.#byHost.get(keyOf(name)) ?? []) {
      const dial = pending.contextFor(address);
      if (dial) return { dial, pending };
    }
    return undefined;
  }

  hasOwnProxyAt(address: Address): boolean {
    const all = [...this.#byHost.values()].flatMap((set) => [...set]);
    return all.some(({ ownProxy }) => ownProxy && sameAddress(ownProxy, address));
  }
}

function keyOf(host: string): string {
  return host.toLowerCase().replace(/^\[|\]$/g, '');
}
