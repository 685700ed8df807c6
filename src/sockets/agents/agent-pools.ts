import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { evict } from '../../internals/http';
import { DIAL_CONTEXT, type DialContext, type Tagged, withOptions } from '../dial-context';
import { isHeld } from '../hold';
import { DIRECT, generationOf } from './generation';

/** Which pool a request belongs in. It travels in the request's options, which the agent keeps with each socket. */
interface PoolTag {
  readonly generation: string;
  /** Tells apart the pools that a host has at one time, as for the routes that a proxy function chooses. */
  readonly variant: string;
  /** Set when the agent first asks, so that a socket's pool keeps its name for good. */
  suffix: string | undefined;
  name: string | undefined;
}

const POOL = Symbol.for('proxywide.pool');

export type PoolOptions = RequestOptions & Tagged & { [POOL]?: PoolTag };

/** The pools that go by one of the agent's own names: the suffix of that name for each variant. */
interface Host {
  readonly generation: string;
  readonly suffixes: Map<string, string>;
}

/** The number of hosts from which those that have no pool any more are forgotten. */
const FEW_HOSTS = 500;

/** What each request that has entered an agent is for. */
export const requestContexts = new WeakMap<object, DialContext>();

/**
 * Gives each route of an `http.Agent` its own pool, by a suffix on the pool's name. A pool gets one only while another
 * route has the plain name, since programs look pools up by `getName()`.
 */
export class AgentPools {
  readonly #agent: Agent;
  /** The generation of the connections that the agent had before we met it. */
  readonly #earlier: string;
  readonly #hosts = new Map<string, Host>();
  #mostHosts = FEW_HOSTS;
  /** The names of the pools of former generations that are still at work. */
  readonly #former = new Set<string>();

  constructor(agent: Agent, earlier = DIRECT) {
    this.#agent = agent;
    this.#earlier = earlier;
  }

  /**
   * A request's options with the tags that choose its pool and its route. `began` is its context as it began, and `dial`
   * is the same, or what a proxy function has made of it.
   */
  tag(
    request: ClientRequest,
    options: RequestOptions,
    began: DialContext,
    dial: DialContext,
    kind = '',
  ): PoolOptions {
    const route = dial === began ? '' : ` ${dial.routing.key}`;
    const variant = dial.toProxy && dial.needsTunnel ? 'connect' : kind + route;
    const pool: PoolTag = { generation: generationOf(began), variant, suffix: undefined, name: undefined };
    requestContexts.set(request, dial);
    const contextOfDial = (): DialContext => {
      // When a socket closes, the agent dials with its options again, for the first request in that pool's queue.
      const next = request.socket && this.#agent.requests[pool.name ?? '']?.[0];
      return (next && requestContexts.get(next)) || dial;
    };
    return withOptions(options, { [DIAL_CONTEXT]: contextOfDial, [POOL]: pool } as Tagged);
  }

  /** What `getName()` is to return, given the agent's own `name` for these options. */
  nameOf(name: string, options: PoolOptions | undefined): string {
    const tag = options?.[POOL];
    if (tag) return (tag.name = name + (tag.suffix ??= this.#suffixFor(name, tag)));
    // The program is looking for a pool.
    return this.#isInUse(name)
      ? name
      : name + ([...(this.#hosts.get(name)?.suffixes.values() ?? [])][0] ?? '');
  }

  /** Whether a socket that has become free may stay. One that is still held has lost its request to `destroy()`. */
  keeps(socket: Socket): boolean {
    for (const name of this.#former) {
      if (this.#agent.sockets[name]?.includes(socket)) return false;
      if (!this.#isInUse(name)) this.#former.delete(name);
    }
    return !isHeld(socket);
  }

  #suffixFor(name: string, tag: PoolTag): string {
    // Under this limit, the idle sockets of another variant would take the room that the request needs.
    const isLimited = this.#agent.maxTotalSockets !== Infinity;
    const generation = isLimited ? tag.generation + tag.variant : tag.generation;
    const { suffixes } = this.#hostOf(name, generation);
    const known = suffixes.get(tag.variant);
    if (known !== undefined) return known;
    const isPlainFree = !this.#isInUse(name) && ![...suffixes.values()].includes('');
    const suffix = isPlainFree ? '' : `#${tag.generation}${tag.variant}`;
    suffixes.set(tag.variant, suffix);
    this.#former.delete(name + suffix);
    return suffix;
  }

  /** The host's pools of this generation. Those of any other are dropped. */
  #hostOf(name: string, generation: string): Host {
    const known = this.#hosts.get(name);
    if (known?.generation === generation) return known;
    if (this.#hosts.size >= this.#mostHosts) this.#forgetUnused();
    let host = known ?? {
      generation: this.#earlier,
      suffixes: new Map(this.#isInUse(name) ? [['', '']] : []),
    };
    if (host.generation !== generation) {
      for (const suffix of host.suffixes.values()) this.#drop(name + suffix);
      host = { generation, suffixes: new Map() };
    }
    this.#hosts.set(name, host);
    return host;
  }

  /** Closes a pool's idle sockets now, and the others when their requests are done. */
  #drop(name: string): void {
    [...(this.#agent.freeSockets[name] ?? [])].forEach(evict);
    if (this.#isInUse(name)) this.#former.add(name);
  }

  #forgetUnused(): void {
    for (const [name, { suffixes }] of this.#hosts)
      if (![...suffixes.values()].some((suffix) => this.#isInUse(name + suffix))) this.#hosts.delete(name);
    this.#mostHosts = Math.max(FEW_HOSTS, 2 * this.#hosts.size);
  }

  #isInUse(name: string): boolean {
    const { sockets, freeSockets, requests } = this.#agent;
    return (sockets?.[name] ?? freeSockets?.[name] ?? requests?.[name]) !== undefined;
  }
}
