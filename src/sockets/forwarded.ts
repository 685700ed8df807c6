import type { Socket } from 'node:net';
import { setImmediate } from '../common/timers';
import { showPeer } from '../internals/socket';
import { forwarderToOrigin } from '../proxy/forward/forwarder';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import { type Decision, type Resolver, type Routing, isDecided } from '../routing/decision';
import type { Target } from '../routing/target';
import { bridge } from './bridge';
import type { DialContext } from './dial-context';
import type { GuardedParams } from './guard';

/** Puts a forwarder behind a held socket, for plain HTTP to one origin. The socket connects when the forwarder has. */
export function forwardSocket(socket: Socket, params: GuardedParams, { router, routing }: DialContext): void {
  const { guard, target } = params;
  const client = bridge(socket, (connection) => showPeer(socket, guard.peerFor(target), connection));
  const open = (): void => client.open();
  const start = (forRequests: Routing, first?: Decision): void => {
    const forwarder = forwarderToOrigin(client, router, { params, routing: forRequests });
    if (first && !socket.destroyed)
      forwarder.connect({ params, routing: first }, () => process.nextTick(open));
    else setImmediate(open);
    client.use(forwarder);
  };

  if (isDecided(routing)) return start(routing, routing);
  // A script or function chooses by the URL. Where we were not told it, only the first request will show it.
  if (target.path === undefined) return start(routing);
  const setup = new ConnectionSetup(params);
  const cancel = (): void => setup.cancel();
  socket.once('close', cancel);
  setup
    .decide({ ...routing, quiet: true })
    .finally(() => socket.off('close', cancel))
    .then(
      (decision) => start(answeringFirst(routing, target, decision), decision),
      (error: unknown) => client.fail(error),
    );
}

/** A resolver that has its answer for the first request already, and so is not asked for it twice. */
function answeringFirst(resolver: Resolver, first: Target, decision: Decision): Resolver {
  let isFirst = true;
  const resolve = (target: Target): Promise<Decision> => {
    const isAnswered = isFirst && target.path === first.path;
    isFirst = false;
    return isAnswered ? Promise.resolve(decision) : resolver.resolve(target);
  };
  return { ...resolver, resolve };
}
