import type { Socket } from 'node:net';
import { setImmediate } from '../common/timers';
import { forwarderToOrigin } from '../proxy/forward/forwarder';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import { type Decision, type Resolver, type Routing, isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import type { Target } from '../routing/target';
import { bridge } from './bridge';
import { type GuardedParams, peerOf } from './guard';
import { nameProxyOfHangUp, showPeer } from './outcome';

/** Puts a forwarder behind a held socket, for plain HTTP to one origin. The socket connects when the forwarder has. */
export function forwardSocket(socket: Socket, router: Router, params: GuardedParams, routing: Routing): void {
  const client = bridge(socket, params.guard.options, (connection) => {
    showPeer(socket, peerOf(params), connection);
    if (socket.bytesRead === 0) nameProxyOfHangUp(socket, connection);
  });
  const open = (): void => client.open();
  const ahead = isDecided(routing) ? undefined : new AskedAhead(routing, params.target);
  const forwarder = forwarderToOrigin(client, router, { params, routing: ahead ?? routing });
  const start = (decision?: Decision): void => {
    if (decision && !socket.destroyed)
      forwarder.connect({ params, routing: decision }, () => process.nextTick(open));
    else setImmediate(open);
    client.use(forwarder);
  };

  if (isDecided(routing)) return start(routing);
  // A script or function chooses by the URL. Where we were not told it, only the first request will show it.
  if (params.target.path === undefined) return start();
  const setup = new ConnectionSetup(params);
  const cancel = (): void => setup.cancel();
  socket.once('close', cancel);
  setup
    .decide((ahead as AskedAhead).first())
    .finally(() => socket.off('close', cancel))
    .then(start, (error: unknown) => client.fail(error));
}

/** A resolver whose answer for the first request is asked for before that request is written, and not again. */
class AskedAhead implements Resolver {
  readonly #resolver: Resolver;
  readonly #target: Target;
  #answer: Promise<Decision> | undefined;

  constructor(resolver: Resolver, target: Target) {
    this.#resolver = resolver;
    this.#target = target;
  }

  get key(): string {
    return this.#resolver.key;
  }

  get stalled(): Resolver['stalled'] {
    return this.#resolver.stalled?.bind(this.#resolver);
  }

  /** A resolver that asks ahead, and keeps the answer for the first request. */
  first(): Resolver {
    const resolve = (): Promise<Decision> => {
      this.#answer = this.#resolver.resolve(this.#target);
      return this.#answer;
    };
    return { key: this.key, quiet: true, stalled: this.stalled, resolve };
  }

  resolve(target: Target): Promise<Decision> {
    const answer = target.path === this.#target.path ? this.#answer : undefined;
    this.#answer = undefined;
    return answer ?? this.#resolver.resolve(target);
  }
}
