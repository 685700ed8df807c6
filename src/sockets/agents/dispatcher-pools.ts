import { channel } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { BoundedMap } from '../../common/bounded-map';
import { lazy } from '../../common/lazy';
import { override } from '../../common/patch';
import { setImmediate } from '../../common/timers';
import {
  CHANNELS,
  type Dispatch,
  type UndiciPool,
  type UndiciRequest,
  failHandler,
  handlerOf,
  hasHttp2,
  onEarlyAbort,
  takePools,
} from '../../internals/undici';
import { announce, decidesBeforePool, failing, isDirect } from '../../routing/decision';
import type { Router } from '../../routing/router';
import { type Target, isSecure, schemeOf, targetOfUrl } from '../../routing/target';
import { loadSetup } from '../dial';
import type { DialContext } from '../dial-context';
import { generationOf } from './generation';

const loadSecret = lazy(() => require('../../proxy/auth/secret') as typeof import('../../proxy/auth/secret'));

/** One pool: the name under which the Agent keeps it, and its latest request's origin and route. */
interface NamedPool {
  readonly name: string;
  origin: UndiciRequest['origin'];
  dial: DialContext;
}

/** The pools of one origin, by their variants. */
interface OriginPools {
  readonly generation: string;
  readonly pools: Map<string, NamedPool>;
}

/** The handler of the request that is on its way to a pool, until undici has published that request. */
let unpublished: object | undefined;
/** Those that a pool has queued instead. To keep every handler here would cost a tenth of a fetch. */
const queued = new WeakSet<object>();

/** Whether a request that undici publishes has gone to the pool of its route. */
export function isInRoutesPool(request: UndiciRequest): boolean {
  const handler = handlerOf(request);
  if (handler !== unpublished) return queued.has(handler);
  unpublished = undefined;
  return true;
}

const requests = channel(CHANNELS.request);
const originTargets = new BoundedMap<string, Target>(500);

/** Where a request of undici goes. Undefined if its origin is no URL, which undici will refuse by itself. */
export function targetOfRequest(request: UndiciRequest): Target | undefined {
  const origin = String(request.origin);
  const known = originTargets.get(origin);
  if (!known && !URL.canParse(origin)) return undefined;
  const { scheme, host, port } = known ?? originTargets.set(origin, targetOfUrl(new URL(origin)));
  return { scheme: schemeOf(isSecure(scheme), request.upgrade), host, port, path: request.path };
}

/**
 * Gives each route of an undici `Agent` its own pool. The Agent keeps a pool for each origin, so it is given the
 * origin with a suffix. The pool that it makes for that gets the true origin back, and tags each of its dials.
 */
export class DispatcherPools {
  /** The generation of each pool that the Agent had, under a plain origin, before we met it. */
  readonly earlier = new Map<string, string>();
  readonly #agent: object;
  readonly #send: Dispatch;
  readonly #origins = new BoundedMap<string, OriginPools>(1000);
  /** The pool that the Agent is looking up now. */
  #wanted: NamedPool | undefined;

  /** `send` is the Agent's own way to dispatch. */
  constructor(agent: object, send: Dispatch) {
    this.#agent = agent;
    this.#send = send;
  }

  /** Sends a request to the pool of its route, at once or when that has been decided. */
  dispatch(dial: DialContext, options: UndiciRequest, handler: object, variant = ''): boolean {
    const { router, target, routing } = dial;
    announce(target, routing);
    const origin = this.#poolsOf(options, generationOf(dial));
    // An `auth` function's own request must not queue behind the very connection that waits for its answer.
    const kind = isWithinSecretFunction(router) ? `${variant} inner` : variant;
    if (!decidesBeforePool(routing, target)) return this.#sendTo(origin, kind, dial, options, handler);
    void new (loadSetup().ConnectionSetup)({ settings: router.settings, target })
      .decide(routing)
      .catch(failing)
      .then((routing) =>
        this.#sendTo(origin, `${kind} ${routing.key}`, { ...dial, routing }, options, handler),
      )
      .catch((error: unknown) => failHandler(handler, error));
    return true;
  }

  /**
   * For the Agent's factory: has `make` make the pool that is wanted, from its origin and the tag for its dials.
   * Undefined if the request did not come through {@link dispatch}.
   */
  makePool(make: (origin: string | URL, tag: () => DialContext) => UndiciPool): UndiciPool | undefined {
    const named = this.#wanted;
    if (!named) return undefined;
    const onHeld = (socket: Socket): void => {
      named.dial.onHeld?.(socket);
      opening.add(socket);
    };
    const pool = make(named.origin as string, () => ({ ...named.dial, onHeld }));
    const opening = new OpeningTunnels(pool);
    const { dispatch } = pool;
    override(pool, 'dispatch', (options: UndiciRequest, handler: object): boolean => {
      if (this.#wanted) options.origin = this.#wanted.origin;
      this.#wanted = undefined;
      unpublished = handler;
      const hasRoom = dispatch.call(pool, options, handler);
      if (!isDirect(named.dial.routing)) opening.expect(handler);
      return hasRoom;
    });
    return pool;
  }

  #sendTo(
    origin: OriginPools,
    variant: string,
    dial: DialContext,
    options: UndiciRequest,
    handler: object,
  ): boolean {
    let named = origin.pools.get(variant);
    if (!named) {
      const plain = String(options.origin);
      const isEarlier = !options.upgrade && !variant && this.earlier.get(plain) === origin.generation;
      const name = isEarlier ? plain : `${plain}#${dial.target.scheme} ${origin.generation}${variant}`;
      if (isEarlier) this.earlier.delete(plain);
      origin.pools.set(variant, (named = { name, origin: options.origin, dial }));
    }
    named.origin = options.origin;
    named.dial = dial;
    unpublished = handler;
    // Within this call the Agent calls its factory and the pool, which read this in `makePool()`.
    this.#wanted = named;
    try {
      return this.#send({ ...options, origin: named.name }, handler);
    } finally {
      if (unpublished && requests.hasSubscribers) queued.add(unpublished);
      this.#wanted = unpublished = undefined;
    }
  }

  /** The origin's pools of this generation. Those of any other are dropped, and close when their requests are done. */
  #poolsOf({ origin, upgrade }: UndiciRequest, generation: string): OriginPools {
    // WebSockets may have a proxy of their own.
    const key = upgrade ? `${String(origin)} upgrade` : String(origin);
    const known = this.#origins.get(key);
    if (known?.generation === generation) return known;
    for (const { name } of known?.pools.values() ?? [])
      for (const pool of takePools(this.#agent, name)) {
        // A WebSocket over HTTP/2 does not count as a request, and would be cut off.
        const mayHaveWebSocket = (upgrade || name === key) && hasHttp2(pool);
        if (!mayHaveWebSocket) pool.close().catch(() => {});
      }
    return this.#origins.set(key, { generation, pools: new Map() });
  }
}

function isWithinSecretFunction({ options: { auth, proxyHeaders } }: Router): boolean {
  const hasFunction = typeof auth === 'function' || typeof proxyHeaders === 'function';
  return hasFunction && loadSecret().pendingOuterCalls().length > 0;
}

/**
 * The tunnels that a pool is opening. undici lets a dial run on when its request is aborted, and a silent proxy would
 * keep the process alive. A dial that fails takes other requests with it, so they are closed only once none is wanted.
 */
class OpeningTunnels {
  readonly #pool: UndiciPool;
  readonly #sockets = new Set<Socket>();
  #connections = 0;
  /** The requests that were aborted since a dial last ended. Until the next does, undici counts them as pending. */
  #aborted = 0;
  #willCheck = false;

  constructor(pool: UndiciPool) {
    this.#pool = pool;
    pool.on('connect', () => this.#connections++).on('disconnect', () => this.#connections--);
    for (const event of ['connect', 'connectionError']) pool.on(event, () => (this.#aborted = 0));
  }

  add(socket: Socket): void {
    const done = (): void => void this.#sockets.delete(socket.off('connect', done).off('close', done));
    if (socket.connecting) this.#sockets.add(socket.on('connect', done).on('close', done));
  }

  /** Call for each request that the pool has taken. Where it has a connection, the proxy is not silent. */
  expect(handler: object): void {
    if (this.#connections === 0) onEarlyAbort(handler, () => this.#onAbort());
  }

  #onAbort(): void {
    if (this.#connections > 0) return;
    this.#aborted++;
    if (this.#willCheck) return;
    this.#willCheck = true;
    setImmediate(() => {
      this.#willCheck = false;
      if (this.#aborted < (this.#pool.stats?.pending ?? Infinity)) return;
      for (const socket of this.#sockets) socket.destroy(new Error('Request aborted'));
    });
  }
}
