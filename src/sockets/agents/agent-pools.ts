import type { Agent, ClientRequest, RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { type Method, once, override } from '../../common/patch';
import { clearTimeout, setTimeout } from '../../common/timers';
import { CREATE_SOCKET, endWithoutSocket, evict, poolsAsNodeDoes, timeoutOf } from '../../internals/http';
import { type Routing, decidesBeforePool, failing } from '../../routing/decision';
import { loadSetup } from '../dial';
import { DIAL_CONTEXT, type DialContext, type Tagged, withOptions } from '../dial-context';
import { isHeld } from '../hold';
import { generationOf } from './generation';

/** The suffix of a pool's name. The agent keeps it with each socket's options, so that the name holds for good. */
const SUFFIX = Symbol.for('proxywide.poolSuffix');

export type PoolOptions = RequestOptions & Tagged & { [SUFFIX]?: string };

/** Hands a request to the agent's own `addRequest()`. */
type Enter = (dial: DialContext) => void;

/** A request on its way into the agent. */
interface Entering {
  readonly request: ClientRequest;
  readonly dial: DialContext;
  readonly generation: string;
  /** Tells apart the pools that a host has at one time, as for the routes that a proxy function chooses. */
  readonly variant: string;
  hasName: boolean;
}

/** The pools that go by one of the agent's own names: the suffix of that name for each variant. */
interface Host {
  readonly generation: string;
  readonly suffixes: Map<string, string>;
}

/** The number of hosts from which those that have no pool any more are forgotten. */
const FEW_HOSTS = 500;

/** What each request that waits in an agent for a new socket is for. */
export const requestContexts = new WeakMap<object, DialContext>();

/**
 * Gives each route of an `http.Agent` its own pool, by a suffix on the pool's name, and tags each dial with its route.
 * A pool gets a suffix only while another route has the plain name, since programs look pools up by `getName()`.
 */
export class AgentPools {
  /** Whether the agent leaves it to Node when a socket is made, as agent-base and its heirs do not. */
  readonly isNodes: boolean;
  readonly #agent: Agent;
  /** The route of each pool that `#hosts` does not have: that of the agent's first connections. */
  #first: Pick<Entering, 'generation' | 'variant'> | undefined;
  /** Has the names of pools go through us. An agent that meets one route alone is spared that. */
  readonly #takeOverNames: () => void;
  readonly #hosts = new Map<string, Host>();
  #mostHosts = FEW_HOSTS;
  /** The names of the pools of former generations that are still at work. */
  readonly #former = new Set<string>();
  #entering: Entering | undefined;

  /**
   * `earlier` is the generation of any connections that the agent has already. `patch` wraps a method of the agent
   * itself, since a subclass may have replaced that of Node's class.
   */
  constructor(
    agent: Agent,
    earlier: string,
    patch: (name: string, wrap: (original: Method) => Method) => void,
  ) {
    this.isNodes = poolsAsNodeDoes(agent);
    this.#agent = agent;
    const hasPools = Object.keys({ ...agent.sockets, ...agent.freeSockets, ...agent.requests }).length > 0;
    if (hasPools) this.#first = { generation: earlier, variant: '' };
    this.#takeOverNames = once(() =>
      patch('getName', (get) => (options) => this.#nameOf(get.call(agent, options) as string, options)),
    );
    patch('keepSocketAlive', (keep) => (socket) => this.#keeps(socket) && keep.call(agent, socket));
    patch(CREATE_SOCKET, (create) => (request, options, done) => {
      return create.call(agent, request, this.#tagged(request, options), done);
    });
  }

  /** Has `enter` hand a request to the agent, at once or when its proxy function has decided. */
  add(request: ClientRequest, began: DialContext, enter: Enter, kind = ''): void {
    if (!this.isNodes || !decidesBeforePool(began.routing, began.target))
      return this.#enter(request, began, generationOf(began), kind, enter);
    awaitDecision(request, began, (dial) =>
      this.#enter(request, dial, generationOf(began), `${kind} ${dial.routing.key}`, enter),
    );
  }

  #enter(request: ClientRequest, dial: DialContext, generation: string, kind: string, enter: Enter): void {
    const variant = dial.toProxy && dial.needsTunnel ? 'connect' : kind;
    const first = (this.#first ??= { generation, variant });
    if (generation !== first.generation || variant !== first.variant) this.#takeOverNames();
    this.#entering = { request, dial, generation, variant, hasName: false };
    try {
      enter(dial);
    } finally {
      this.#entering = undefined;
    }
    if (!request.reusedSocket) requestContexts.set(request, dial);
  }

  /** The options for a request's dial. One that has waited in the agent since before we met it gets no tag. */
  #tagged(request: ClientRequest, options: PoolOptions): PoolOptions {
    const dial = this.#entering?.request === request ? this.#entering.dial : requestContexts.get(request);
    if (dial) requestContexts.set(request, dial);
    const tags: PoolOptions = { [SUFFIX]: options[SUFFIX] ?? '', [DIAL_CONTEXT]: dial && (() => dial) };
    return withOptions(options, tags as Tagged);
  }

  /** What `getName()` is to return, given the agent's own `name` for these options. */
  #nameOf(name: string, options: PoolOptions | undefined): string {
    const unnamed = this.#entering?.hasName === false ? this.#entering : undefined;
    if (unnamed) unnamed.hasName = true;
    const suffix = unnamed ? this.#suffixFor(name, unnamed) : options?.[SUFFIX];
    // These are the agent's own copy of the request's options.
    if (unnamed && options && suffix !== (options[SUFFIX] ?? '')) options[SUFFIX] = suffix;
    if (suffix !== undefined) return name + suffix;
    // The program is looking for a pool.
    const [current = ''] = this.#isInUse(name) ? [] : (this.#hosts.get(name)?.suffixes.values() ?? []);
    return name + current;
  }

  /** Whether a socket that has become free may stay. One that is still held has lost its request to `destroy()`. */
  #keeps(socket: Socket): boolean {
    if (this.#former.size === 0) return !isHeld(socket);
    for (const name of this.#former) if (!this.#isInUse(name)) this.#former.delete(name);
    return !isHeld(socket) && ![...this.#former].some((name) => this.#agent.sockets[name]?.includes(socket));
  }

  #suffixFor(name: string, tag: Entering): string {
    const { suffixes } = this.#hostOf(name, tag);
    const known = suffixes.get(tag.variant);
    if (known !== undefined) return known;
    const isPlainFree = !this.#isInUse(name) && ![...suffixes.values()].includes('');
    const suffix = isPlainFree ? '' : `#${tag.generation}${tag.variant}`;
    suffixes.set(tag.variant, suffix);
    this.#former.delete(name + suffix);
    return suffix;
  }

  /** The host's pools of this generation. Those of any other are dropped. */
  #hostOf(name: string, { generation, variant }: Entering): Host {
    if (this.#hosts.size >= this.#mostHosts) this.#forgetUnused();
    const first = this.#first as Entering;
    let host = this.#hosts.get(name);
    host ??= {
      generation: first.generation,
      suffixes: new Map(this.#isInUse(name) ? [[first.variant, '']] : []),
    };
    // Under this limit, the idle sockets of another variant would take the room that the request needs.
    const needsRoom = this.#agent.maxTotalSockets !== Infinity && !host.suffixes.has(variant);
    if (host.generation !== generation || needsRoom) {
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

/** Keeps a request out of its agent until its route is decided, and then calls `add`. */
function awaitDecision(request: ClientRequest, dial: DialContext, add: Enter): void {
  const setup = new (loadSetup().ConnectionSetup)({ settings: dial.router.settings, target: dial.target });
  // Without a socket, a request has no timer, and sends no event when it is destroyed.
  const timeout = timeoutOf(request);
  const timer = timeout ? setTimeout(() => request.emit('timeout'), timeout) : undefined;
  const { destroy } = request;
  override(request, 'destroy', (error?: Error): ClientRequest => {
    setup.cancel();
    return destroy.call(request, error);
  });
  const proceed = (routing: Routing): void => {
    clearTimeout(timer);
    try {
      if (request.destroyed) endWithoutSocket(request);
      else add({ ...dial, routing });
    } catch (error) {
      // Bad TLS options, which Node would have thrown at the caller.
      endWithoutSocket(request.destroy(error as Error));
    }
  };
  void setup.decide(dial.routing).catch(failing).then(proceed);
}
