// What the hooks share. They are installed once, and serve each `bootstrap()` in turn.
import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import type { ProxyError } from '../common/errors';
import { type Routing, direct } from '../routing/decision';
import type { Router } from '../routing/router';
import type { Target } from '../routing/target';
import type { Address } from '../settings/host';
import { DIRECT } from '../sockets/agents/generation';
import type { DialContext } from '../sockets/dial-context';

export const state = {
  /** The router of the latest `bootstrap()`. No hook runs before the first. */
  router: undefined as unknown as Router,
  isRunning: false,
  /** Why no request can be routed in this process, if a patch could not be made. */
  fault: undefined as ProxyError | undefined,
  /** The generation of the connections that were open before we came: direct, unless another copy has run. */
  earlier: DIRECT,
  /** The owner of Node's `connect()`, once `net` has loaded. */
  socketPrototype: {},
  /** Called before each request, to put back a patch that a mock has thrown away. */
  renewConnect(): void {},
  /** Under `trace`, told of each dial, our own too. */
  onDial: undefined as ((socket: Socket, address: Address) => void) | undefined,
};

export const STOPPED = direct('proxywide has been stopped');

/** The routing for a request that begins now. `name` is the host's name, if the client has looked it up by itself. */
export function routingNow(target: Target, name?: unknown): Routing {
  return state.isRunning ? state.router.routingByName(target, name) : STOPPED;
}

/** A request of `http` that waits for a socket from a client whose dial may not have its tag. */
export interface PendingRequest {
  readonly request: ClientRequest;
  /** Its target's host, as {@link hostKey} spells it. */
  readonly host: string;
  /** The request's path before its agent saw it. */
  readonly path: string;
  /** The proxy of the client's own agent, where it shows one. */
  readonly ownProxy: Address | undefined;
  /** Undefined if a dial to this port is not the awaited one. */
  contextFor(address: Address): DialContext | undefined;
}

/** Those that have not been given a socket, by the host that they are for. */
const pendingByHost = new Map<string, Set<PendingRequest>>();
const pendingByRequest = new WeakMap<ClientRequest, PendingRequest>();

/** The sockets that went to a request before they were connected. An agent may dial one later. */
export const handedOver = new WeakMap<Socket, PendingRequest>();

export function addPending(pending: PendingRequest): void {
  takePending(pending.request);
  pendingByHost.set(pending.host, (pendingByHost.get(pending.host) ?? new Set()).add(pending));
  pendingByRequest.set(pending.request, pending);
}

/** Ends a request's wait, and returns its record if it was waiting. */
export function takePending(request: ClientRequest): PendingRequest | undefined {
  const pending = pendingByHost.size > 0 ? pendingByRequest.get(request) : undefined;
  const ofHost = pending && pendingByHost.get(pending.host);
  if (!pending || !ofHost?.delete(pending)) return undefined;
  if (ofHost.size === 0) pendingByHost.delete(pending.host);
  return pending;
}

/** Whether any request that waits passes the test. */
export function isAnyPending(test: (pending: PendingRequest) => boolean): boolean {
  for (const ofHost of pendingByHost.values()) {
    for (const pending of ofHost) {
      if (pending.request.destroyed) takePending(pending.request);
      else if (test(pending)) return true;
    }
  }
  return false;
}

/** The oldest request for this address that is not `taken`. `name` is the host, or the TLS name under which it is dialled. */
export function findPending(
  address: Address,
  taken?: WeakSet<object>,
  name = address.host,
): { dial: DialContext; request: ClientRequest } | undefined {
  for (const { request, contextFor } of pendingByHost.get(hostKey(name)) ?? []) {
    const dial = request.destroyed || taken?.has(request) ? undefined : contextFor(address);
    if (dial) return { dial, request };
  }
  return undefined;
}

export function hostKey(host: string): string {
  return (host.startsWith('[') ? host.slice(1, -1) : host).toLowerCase();
}
