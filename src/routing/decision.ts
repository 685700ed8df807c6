import { ProxyError, configError } from '../common/errors';
import { connectChannel, isRouteObserved, reportRoute } from '../common/events';
import { lazy } from '../common/lazy';
import type { Config } from '../settings/config';
import { type Route, describeRoute } from '../settings/host';
import { type Target, isSecure, originOf } from './target';

/** The routes to try for a target, in order, and why. */
export interface Decision {
  readonly routes: readonly Route[];
  readonly reason: string;
  /** Connections may be shared between routings with the same key. Empty for direct; never holds a login. */
  readonly key: string;
  /** No setting names a proxy for the scheme, as opposed to a rule that says direct. */
  readonly unconfigured?: boolean;
  /** The Config under which the router gave it. */
  readonly config?: Config;
}

/** A decision that takes time: a PAC script, the OS settings or the user's function. */
export interface Resolver {
  readonly key: string;
  /** The answer can differ between two https requests to one origin. */
  readonly perRequest?: boolean;
  /** Its decision is announced elsewhere. */
  readonly quiet?: boolean;
  /** The Config under which the router gave it. */
  readonly config?: Config;
  /** Set for `deny`: the error with which it refuses every target. */
  readonly denial?: ProxyError;
  /** Decides for a target. It need not keep the process alive, so the caller has to. */
  resolve(target: Target): Promise<Decision>;
  /** The error for a caller that gave up waiting after `ms`. */
  readonly stalled?: (ms: number) => Error;
}

/** What the router can say at once. */
export type Routing = Decision | Resolver;

/** Where a request would go. */
export interface Explanation {
  /** In the order they are tried: `direct`, a proxy URL with `***` for its login, or a chain `a > b`. */
  routes: string[];
  /** The setting or rule that chose them. */
  reason: string;
}

let keys = 0;

export function newKey(): string {
  return `r${++keys}`;
}

export function decide(routes: readonly Route[], reason: string): Decision {
  return { routes, reason, key: routes[0]?.length === 0 && routes.length === 1 ? '' : newKey() };
}

export function direct(reason: string): Decision {
  return decide([[]], reason);
}

/** The decision for a connection to a proxy that the client has chosen by itself. */
export const OWN_PROXY: Decision = direct('the client has a proxy of its own');

/** The routing of a setting that cannot be used. It fails each request that needs it. */
export function failing(error: unknown): Resolver {
  return { key: newKey(), resolve: () => Promise.reject(error as Error) };
}

export function isDecided(routing: Routing): routing is Decision {
  return 'routes' in routing;
}

export function isDirect(routing: Routing): boolean {
  return routing.key === '';
}

/**
 * Whether a request has to wait for its decision before it may take a pooled connection: a proxy function may
 * choose anew for each URL, and TLS hides the URL from whatever stands behind the socket.
 */
export function decidesBeforePool(routing: Routing, target: Target): boolean {
  return (routing as Resolver).perRequest === true && isSecure(target.scheme);
}

/** The reason that was last reported for a request. One with a proxy agent passes us several times. */
const announced = new WeakMap<object, string>();

/** Reports a decision that a request is about to follow. Only the origin is shown: paths can hold tokens. */
export function announce(target: Target, routing: Routing, request?: object): void {
  if (!isRouteObserved() || !isDecided(routing)) return;
  if (request && announced.get(request) === routing.reason) return;
  if (request) announced.set(request, routing.reason);
  reportRoute(originOf(target), routing.routes.map(describeRoute), routing.reason);
}

const loadConnections = lazy(() => require('./connections') as typeof import('./connections'));

/** @internal The functions that report connections, if anybody listens. */
export function connectionReports(settings: Config): ReturnType<typeof loadConnections> | undefined {
  return connectChannel.hasSubscribers || settings.get('log') ? loadConnections() : undefined;
}

/** The error for a routing that has come to no decision in `ms`. */
export function undecided(routing: Routing, ms: number): Error {
  const cause = `it gave no answer in ${ms} ms; raise PROXYWIDE_TIMEOUT`;
  const { message } = configError('that chooses the route', cause);
  return (isDecided(routing) ? undefined : routing.stalled?.(ms)) ?? new ProxyError('ETIMEDOUT', message);
}
