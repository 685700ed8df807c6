import type { ClientRequest } from 'node:http';
import { patch } from '../../common/patch';
import { clearTimeout, setTimeout } from '../../common/timers';
import { endWithoutSocket, timeoutOf } from '../../internals/http';
import { ConnectionSetup } from '../../proxy/tunnel/setup';
import { type Routing, failing } from '../../routing/decision';
import type { Settings } from '../../settings/settings';
import type { DialContext } from '../dial-context';

/** Keeps a request out of its agent until its route is decided, and then calls `add`. */
export function awaitDecision(
  settings: Settings,
  request: ClientRequest,
  dial: DialContext,
  add: (decided: DialContext) => void,
): void {
  const setup = new ConnectionSetup({ settings, target: dial.target });
  // Without a socket, a request has no timer, and sends no event when it is destroyed.
  const timeout = timeoutOf(request);
  const timer = timeout ? setTimeout(() => request.emit('timeout'), timeout) : undefined;
  const destroy = patch<ClientRequest['destroy']>(request, 'destroy', (original) => (error) => {
    setup.cancel();
    return original.call(request, error);
  });
  const proceed = (routing: Routing): void => {
    clearTimeout(timer);
    destroy.undo();
    try {
      if (request.destroyed) endWithoutSocket(request);
      else add({ ...dial, routing });
    } catch (error) {
      // Bad TLS options, which Node would have thrown at the caller.
      endWithoutSocket(request.destroy(error as Error));
    }
  };
  setup.decide(dial.routing).then(proceed, (error: unknown) => proceed(failing(error)));
}
