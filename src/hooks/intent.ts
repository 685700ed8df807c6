import type { Socket } from 'node:net';
import { type Plan, direct } from '../routing/decision';
import { type Target, sameAddress, targetOfAbsoluteForm } from '../routing/target';
import type { Address } from '../settings/host';

/** What a connection is for. The socket hook cannot see that, so the hooks above it say. */
export interface Intent {
  readonly target: Target;
  readonly plan: Plan;
  /** The bytes need a tunnel even to a plain-HTTP target: an upgrade, or HTTP/2. */
  readonly opaque?: 'upgrade' | 'h2';
  /** The client takes the address for a proxy. */
  readonly toProxy?: boolean;
  /** Told of the socket that is dialled for it. */
  readonly claim?: (socket: Socket) => void;
}

/** The key under which an intent travels in the options that end up at `connect()`. */
export const INTENT: unique symbol = Symbol('proxywide.intent');

export interface Tagged {
  [INTENT]?: Intent;
}

export const OWN_PROXY: Plan = direct('the client has a proxy of its own');

/** A CONNECT, or an absolute URL of another host, is what a client says to a proxy. */
export function isProxyRequest(method: string, path: string, address: Address): boolean {
  if (method === 'CONNECT') return true;
  const named = targetOfAbsoluteForm(path);
  return named !== undefined && !sameAddress(named, address);
}

/** A request that waits for a socket from a client whose dial will not carry our tag. */
export interface Expectation {
  /** The names under which the host may be dialled. */
  readonly hosts: readonly string[];
  /** Undefined if a dial to this port is not the awaited one. */
  intentFor(address: Address): Intent | undefined;
  /** The proxy of the client's own agent, where it shows one. */
  readonly ownProxy?: Address;
  readonly request?: NodeJS.EventEmitter;
}

export class Expectations {
  readonly #byHost = new Map<string, Set<Expectation>>();

  get isEmpty(): boolean {
    return this.#byHost.size === 0;
  }

  /** Returns the way to withdraw it. */
  add(expectation: Expectation): () => void {
    const hosts = expectation.hosts.map(keyOf);
    for (const host of hosts) this.#byHost.set(host, (this.#byHost.get(host) ?? new Set()).add(expectation));
    return () => {
      for (const host of hosts) {
        const set = this.#byHost.get(host);
        if (set?.delete(expectation) && set.size === 0) this.#byHost.delete(host);
      }
    };
  }

  /** `name` is the host itself, or the TLS name under which an address is dialled. */
  find(address: Address, name = address.host): { intent: Intent; expectation: Expectation } | undefined {
    for (const expectation of this.#byHost.get(keyOf(name)) ?? []) {
      const intent = expectation.intentFor(address);
      if (intent) return { intent, expectation };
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
