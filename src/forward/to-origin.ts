import { isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import { schemeOf } from '../routing/target';
import type { Downstream } from './ends';
import { Forwarder } from './forwarder';
import type { Destination } from './roles';

/** A forwarder for a client that takes its connection for one to the origin in `first`. */
export function forwarderToOrigin(client: Downstream, router: Router, first: Destination): Forwarder {
  const { params, routing } = first;
  return new Forwarder(client, (head) => {
    if (!head || (isDecided(routing) && head.upgrade === undefined)) return first;
    const target = { ...params.target, scheme: schemeOf(false, head.upgrade), path: head.path };
    return {
      params: { ...params, target },
      routing: target.scheme === 'ws' ? router.routingFor(target) : routing,
    };
  });
}
