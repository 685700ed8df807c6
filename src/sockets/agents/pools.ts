import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { setImmediate } from '../../common/timers';
import { evict } from '../../internals/http';
import { isSecure } from '../../routing/target';
import type { Address } from '../../settings/host';
import type { DialContext } from '../dial-context';
import type { Pool, RoutedPools } from './routed-pools';

type Pools<Item> = Record<string, Item[] | undefined>;

/** What an agent holds for one host and port. */
interface Host {
  /** The route of the latest request. */
  route: string;
  /** All its sockets and queued requests are of that route, so a request of the same needs no attention. */
  isUniform: boolean;
  /** The names of its pools. Undefined once a request may have added one. */
  names: string[] | undefined;
}

const DIRECT = '';
/** The number of hosts from which those that have no pool any more are forgotten. */
const FEW_HOSTS = 500;

/** Connections may be shared between requests for which this is the same. */
function routeOf({ routing, toProxy, needsTunnel }: DialContext): string {
  return toProxy ? (needsTunnel ? 'connect' : 'proxy') : routing.key;
}

/**
 * Sees to it that no connection of an agent serves two routes. Its pools keep the names that `getName()` gives
 * them, so sockets of several routes may share one, and a request is kept from those of another.
 */
export class AgentPools implements Pool {
  readonly #agent: Agent;
  readonly #routedPools: RoutedPools;
  readonly #routeOf: (dial: DialContext) => string;
  /** Has every host for which the agent has a pool, so a new host needs no search. */
  #hosts = new Map<string, Host>();
  #mostHosts = FEW_HOSTS;
  #latest: (Address & { held: Host }) | undefined;
  readonly #routes = new WeakMap<Socket, string>();
  readonly #routed = new Set<Socket>();
  readonly #retired = new WeakSet<Socket>();
  readonly #queued = new WeakMap<object, DialContext>();
  /** The requests that were queued before we knew the agent. They began direct, and stay so. */
  readonly #fromBefore = new WeakSet<object>();
  #isWatching = false;
  #idleCheck: NodeJS.Immediate | undefined;

  /** With `servesBothSchemes`, TLS and cleartext to one port are told apart as routes are. */
  constructor(agent: Agent, routedPools: RoutedPools, servesBothSchemes = false) {
    this.#agent = agent;
    this.#routedPools = routedPools;
    this.#routeOf = servesBothSchemes
      ? (dial): string => routeOf(dial) + (isSecure(dial.target.scheme) ? ' TLS' : '')
      : routeOf;
    this.#indexHosts();
  }

  /**
   * Call before the agent gets the request. If it returns a function, call that afterwards. Where there is no
   * afterwards, `canRestore` is false, and the idle sockets of other routes are closed.
   */
  admit(dial: DialContext, options: RequestOptions, canRestore = true): (() => void) | undefined {
    this.#routedPools.check();
    const route = this.#routeOf(dial);
    const host = this.#hostOf(dial.target, options, route);
    const restore =
      host.isUniform && host.route === route ? undefined : this.#separate(host, route, canRestore);
    if (!canRestore) host.names = undefined;
    return restore;
  }

  /** Call for a request that got no pooled socket, and so may have been queued or have opened a pool. */
  remember(request: ClientRequest, dial: DialContext): void {
    this.#queued.set(request, dial);
    if (this.#latest) this.#latest.held.names = undefined;
    // A request that is destroyed at once leaves its socket to the pool, where the set-up would go on.
    if (this.#routed.size > 0) setImmediate(() => request.destroyed && this.#closeUnwanted());
  }

  /** The queued request that a socket dialled with these options will go to. */
  next(options: RequestOptions): DialContext | undefined {
    const request = this.#agent.requests[this.#agent.getName(options)]?.[0];
    return request && this.#queued.get(request);
  }

  noteQueueAsFromBefore(): void {
    for (const queue of Object.values(this.#agent.requests))
      for (const request of queue ?? []) this.#fromBefore.add(request);
  }

  /** Whether a socket dialled with these options will go to a request that was queued before we knew the agent. */
  isNextFromBefore(options: RequestOptions): boolean {
    const request = this.#agent.requests[this.#agent.getName(options)]?.[0];
    return request !== undefined && this.#fromBefore.has(request);
  }

  /** Notes the route of a new socket. */
  track(socket: Socket, dial: DialContext, isRouted: boolean): void {
    this.#routes.set(socket, this.#routeOf(dial));
    if (!isRouted) return;
    this.#routed.add(socket);
    this.#routedPools.add(this);
  }

  closeIdle(): void {
    this.#routedIn(this.#agent.freeSockets).forEach(evict);
  }

  retireAll(): void {
    this.closeIdle();
    for (const socket of this.#routedIn(this.#agent.sockets)) {
      this.#retired.add(socket);
      this.#watchQueues();
    }
    this.#routed.clear();
  }

  sweep(): boolean {
    for (const socket of this.#routed) if (socket.destroyed) this.#routed.delete(socket);
    return this.#routed.size > 0;
  }

  #closeUnwanted(): void {
    for (const socket of this.#routedIn(this.#agent.freeSockets)) if (socket.connecting) evict(socket);
  }

  #routedIn(pools: Pools<Socket>): Socket[] {
    return Object.values(pools).flatMap((pool = []) => pool.filter((socket) => this.#routed.has(socket)));
  }

  #hostOf({ host, port }: Address, options: RequestOptions, route: string): Host {
    if (this.#latest?.host === host && this.#latest.port === port) return this.#latest.held;
    if (this.#hosts.size >= this.#mostHosts) this.#indexHosts();
    const key = hostKeyOf(this.#agent.getName(options));
    const held = this.#hosts.get(key) ?? { route, isUniform: true, names: [] };
    this.#hosts.set(key, held);
    this.#latest = { host, port, held };
    return held;
  }

  /** Sorts the agent's pools by host, in one pass, and forgets the hosts that have none. */
  #indexHosts(): void {
    const { sockets, freeSockets, requests } = this.#agent;
    const former = this.#hosts;
    this.#hosts = new Map();
    for (const name of Object.keys({ ...sockets, ...freeSockets, ...requests })) {
      const key = hostKeyOf(name);
      const known = this.#hosts.get(key);
      const host = known ?? former.get(key) ?? { route: DIRECT, isUniform: false, names: [] };
      host.names = [...(known?.names ?? []), name];
      this.#hosts.set(key, host);
    }
    // The request that is being admitted may be for a host that has no pool at the moment.
    for (const [key, host] of former) if (host === this.#latest?.held) this.#hosts.set(key, host);
    this.#mostHosts = Math.max(FEW_HOSTS, 2 * this.#hosts.size);
  }

  /** Takes the idle sockets of other routes out of the request's reach, and returns the way to put them back. */
  #separate(host: Host, route: string, canRestore: boolean): (() => void) | undefined {
    const agent = this.#agent;
    if (!host.names) this.#indexHosts();
    const names = host.names ?? [];
    const itemsIn = <Item>(pools: Pools<Item>): Item[] => names.flatMap((name) => pools[name] ?? []);
    const isOther = (socket: Socket): boolean => this.#routes.get(socket) !== route;

    const sockets = [...itemsIn(agent.sockets), ...itemsIn(agent.freeSockets)];
    // One that we did not see being dialled was made for the route of its time.
    for (const socket of sockets) if (!this.#routes.has(socket)) this.#routes.set(socket, host.route);
    host.route = route;
    host.isUniform =
      !sockets.some(isOther) &&
      itemsIn(agent.requests).every((request) => this.#routeOfQueued(request) === route);
    if (host.isUniform) return undefined;

    this.#watchQueues();
    if (canRestore && agent.maxSockets === Infinity && agent.maxTotalSockets === Infinity)
      return hide(agent.freeSockets, names, isOther);
    // Under a limit they would take the room that the request needs.
    itemsIn(agent.freeSockets).filter(isOther).forEach(evict);
    return undefined;
  }

  /** Undefined for a request that we did not see, whose connection is dialled by the settings of the moment. */
  #routeOfQueued(request: object): string | undefined {
    const dial = this.#queued.get(request);
    if (dial) return this.#routeOf(dial);
    return this.#fromBefore.has(request) ? DIRECT : undefined;
  }

  /** Listens to the agent until it has no busy socket and no queue. */
  #watchQueues(): void {
    if (this.#isWatching) return;
    this.#isWatching = true;
    this.#agent.prependListener('free', this.#onFree);
  }

  /** Closes a socket that has become free if the agent would hand it to a queued request of another route. */
  readonly #onFree = (socket: Socket, options: RequestOptions): void => {
    const next = this.#agent.requests[this.#agent.getName(options)]?.[0];
    const wanted = next && this.#routeOfQueued(next);
    if (wanted === undefined) {
      if (this.#retired.has(socket)) socket.destroy();
      if (!this.#idleCheck) this.#idleCheck = setImmediate(this.#stopWatchingIfIdle);
      return;
    }
    if ((this.#routes.get(socket) ?? wanted) !== wanted) socket.destroy();
    else this.#routes.set(socket, wanted);
  };

  readonly #stopWatchingIfIdle = (): void => {
    this.#idleCheck = undefined;
    const { sockets, requests } = this.#agent;
    const isBusy = Object.values(sockets).some((pool) => pool?.some((socket) => !socket.destroyed));
    if (isBusy || Object.keys(requests).length > 0) return;
    this.#isWatching = false;
    this.#agent.off('free', this.#onFree);
  };
}

/** The part of a pool's name that stands for its host and port. An agent's own `getName()` may give it no such part. */
function hostKeyOf(name: string): string {
  return /^.*?:\d+:/.exec(name)?.[0] ?? name;
}

function hide(pools: Pools<Socket>, names: string[], isOther: (socket: Socket) => boolean): () => void {
  const hidden = names
    .filter((name) => pools[name]?.some(isOther))
    .map((name) => {
      const sockets = pools[name] ?? [];
      pools[name] = sockets.filter((socket) => !isOther(socket));
      return [name, sockets.filter(isOther)] as const;
    });
  return () => {
    for (const [name, others] of hidden) (pools[name] ??= []).unshift(...others);
  };
}
