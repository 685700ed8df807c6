import type { Socket } from 'node:net';
import { setImmediate } from '../common/timers';
import { showPeer } from '../internals/socket';
import { forwarderToOrigin } from '../proxy/forward/forwarder';
import { type Decision, type Resolver, isDecided } from '../routing/decision';
import type { Target } from '../routing/target';
import { bridge } from './bridge';
import type { DialContext } from './dial-context';
import type { GuardedParams } from './guard';

/** Puts a forwarder behind a held socket, for plain HTTP to one origin. The socket connects when the forwarder has. */
export function forwardSocket(socket: Socket, params: GuardedParams, { router, routing }: DialContext): void {
  const { guard, target } = params;
  const client = bridge(socket, (connection) => showPeer(socket, guard.peerFor(target), connection));
  const asked = isDecided(routing) ? routing : askedAhead(routing, target);
  const forwarder = forwarderToOrigin(client, router, { params, routing: asked });
  const open = (): void => client.open();
  // A script or function chooses by the URL. Where we were not told it, only the first request will show it.
  if (socket.destroyed || (!isDecided(routing) && target.path === undefined)) setImmediate(open);
  else forwarder.connect({ params, routing: { ...asked, quiet: true } }, () => process.nextTick(open));
  client.use(forwarder);
}

/** A resolver whose answer for the connection also serves the `first` request, so that it is not asked twice. */
function askedAhead(resolver: Resolver, first: Target): Resolver {
  let answer: Promise<Decision> | undefined;
  let calls = 0;
  const resolve = (target: Target): Promise<Decision> =>
    ++calls <= 2 && target.path === first.path
      ? (answer ??= resolver.resolve(target))
      : resolver.resolve(target);
  return { ...resolver, resolve };
}
