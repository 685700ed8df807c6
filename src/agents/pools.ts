import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { BoundedMap } from '../common/bounded-map';
import { setImmediate } from '../common/timers';
import { isFree } from '../internals/http';
import { isSecure } from '../routing/target';
import { type Address, authority } from '../settings/host';
import type { DialContext } from '../sockets/dial-context';
import type { PooledSockets } from '../sockets/pooled';

type Pools<Item> = Record<string, Item[] | undefined>;

/** What an agent holds for one host and port. */
interface Holding extends Address {
  /** The route of the latest request. */
  route: string;
  /** All its sockets and queued requests are of that route, so a request of the same needs no attention. */
  isUniform: boolean;
}

const DIRECT = '';

/** Connections may be shared between requests for which this is the same. */
function routeOf({ routing, toProxy, needsTunnel }: DialContext): string {
  return toProxy ? (needsTunnel ? 'connect' : 'proxy') : routing.key;
}

/**
 * Sees to it that no connection of an agent serves two routes. Its pools keep the names that `getName()` gives
 * them, so sockets of several routes may share one, and a request is kept from those of another.
 */
export class AgentPools {
  readonly #agent: Agent;
  readonly #pooled: PooledSockets;
  readonly #routeOf: (dial: DialContext) => string;
  readonly #holdings = new BoundedMap<string, Holding>(500);
  readonly #routes = new WeakMap<Socket, string>();
  readonly #retired = new WeakSet<Socket>();
  readonly #queued = new WeakMap<object, DialContext>();
  #latest: Holding | undefined;
  #isWatching = false;

  /** With `servesBothSchemes`, TLS and cleartext to one port are told apart as routes are. */
  constructor(agent: Agent, pooled: PooledSockets, servesBothSchemes = false) {
    this.#agent = agent;
    this.#pooled = pooled;
    this.#routeOf = servesBothSchemes
      ? (dial): string => routeOf(dial) + (isSecure(dial.target.scheme) ? ' TLS' : '')
      : routeOf;
  }

  /** Call before the agent gets the request. If it returns a function, call that afterwards. */
  admit(dial: DialContext, options: RequestOptions): (() => void) | undefined {
    this.#pooled.check();
    const route = this.#routeOf(dial);
    const holding = this.#holdingFor(dial.target);
    return holding.isUniform && holding.route === route ? undefined : this.#separate(holding, route, options);
  }

  /** Call for a request that got no pooled socket, and so may have been queued. */
  remember(request: ClientRequest, dial: DialContext): void {
    this.#queued.set(request, dial);
  }

  /** The queued request that a socket dialled with these options will go to. */
  next(options: RequestOptions): DialContext | undefined {
    const request = this.#agent.requests[this.#agent.getName(options)]?.[0];
    return request && this.#queued.get(request);
  }

  /** Notes the route of a new socket. */
  track(socket: Socket, dial: DialContext, isRouted: boolean): void {
    this.#routes.set(socket, this.#routeOf(dial));
    if (!isRouted) return;
    this.#pooled.add(socket, this.#retire);
    // A request that is destroyed at once leaves its socket to the pool, where the set-up would go on.
    setImmediate(() => socket.connecting && isFree(this.#agent, socket) && evict(socket));
  }

  /** Closes the idle sockets of other routes, where there is no chance to put them back after the request. */
  evictOthers(dial: DialContext): void {
    const holding = this.#holdingFor(dial.target);
    const route = this.#routeOf(dial);
    if (!holding.isUniform || holding.route !== route) this.#separate(holding, route, undefined);
  }

  #holdingFor({ host, port }: Address): Holding {
    if (this.#latest?.host === host && this.#latest.port === port) return this.#latest;
    const key = authority({ host, port });
    return (this.#latest =
      this.#holdings.get(key) ?? this.#holdings.set(key, { host, port, route: DIRECT, isUniform: false }));
  }

  /** Takes the idle sockets of other routes out of the request's reach, and returns the way to put them back. */
  #separate(holding: Holding, route: string, options: RequestOptions | undefined): (() => void) | undefined {
    const agent = this.#agent;
    const formerRoute = holding.route;
    // An agent with a `getName()` of its own may not start its names with the address.
    const [prefix, ownName] = [`${holding.host}:${holding.port}:`, options && agent.getName(options)];
    const namesIn = (pools: object): string[] =>
      Object.keys(pools).filter((name) => name.startsWith(prefix) || name === ownName);
    const itemsIn = <Item>(pools: Pools<Item>): Item[] => namesIn(pools).flatMap((name) => pools[name] ?? []);
    const isOther = (socket: Socket): boolean => this.#routes.get(socket) !== route;

    const sockets = [...itemsIn(agent.sockets), ...itemsIn(agent.freeSockets)];
    // One that we did not see being dialled was made for the route of its time.
    for (const socket of sockets) if (!this.#routes.has(socket)) this.#routes.set(socket, formerRoute);
    holding.route = route;
    holding.isUniform =
      !sockets.some(isOther) &&
      itemsIn(agent.requests).every((request) => this.#routeOfQueued(request) === route);
    if (holding.isUniform) return undefined;

    this.#watchQueues();
    if (options && agent.maxSockets === Infinity && agent.maxTotalSockets === Infinity)
      return hide(agent.freeSockets, namesIn(agent.freeSockets), isOther);
    // Under a limit they would take the room that the request needs.
    itemsIn(agent.freeSockets).filter(isOther).forEach(evict);
    return undefined;
  }

  #routeOfQueued(request: object): string {
    const dial = this.#queued.get(request);
    return dial ? this.#routeOf(dial) : DIRECT;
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
    if (!next) {
      if (this.#retired.has(socket)) socket.destroy();
      return void setImmediate(this.#stopWatchingIfIdle);
    }
    const wanted = this.#routeOfQueued(next);
    if ((this.#routes.get(socket) ?? wanted) !== wanted) socket.destroy();
    else this.#routes.set(socket, wanted);
  };

  readonly #stopWatchingIfIdle = (): void => {
    const { sockets, requests } = this.#agent;
    const isBusy = Object.values(sockets).some((pool) => pool?.some((socket) => !socket.destroyed));
    if (isBusy || Object.keys(requests).length > 0) return;
    this.#isWatching = false;
    this.#agent.off('free', this.#onFree);
  };

  readonly #retire = (socket: Socket, forGood: boolean): void => {
    if (isFree(this.#agent, socket)) return evict(socket);
    if (!forGood || socket.destroyed) return;
    this.#retired.add(socket);
    this.#watchQueues();
  };
}

/** Closes an idle socket, and has its agent forget it now and not at `close`. */
function evict(socket: Socket): void {
  socket.destroy().emit('agentRemove');
}

function hide(pools: Pools<Socket>, names: string[], isOther: (socket: Socket) => boolean): () => void {
  const hidden = names.map((name) => {
    const sockets = pools[name] ?? [];
    pools[name] = sockets.filter((socket) => !isOther(socket));
    return [name, sockets.filter(isOther)] as const;
  });
  return () => {
    for (const [name, others] of hidden) if (others.length > 0) (pools[name] ??= []).unshift(...others);
  };
}
