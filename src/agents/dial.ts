import { type Socket, isIP } from 'node:net';
import tls from 'node:tls';
import { lazy } from '../common/lazy';
import { PendingRequests, type DialContext } from '../sockets/dial-context';
import type { DialOptions } from '../hooks/connect';
import { holding } from '../sockets/hold';
import { routeSocket } from '../sockets/route';
import { trustFailure, trusting } from '../trust/contexts';
import { OWN_DIAL, unmocked } from '../common/own-dial';
import { failing, isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { isSecure } from '../routing/target';

const loadTakeover = lazy(() => require('../sockets/takeover') as typeof import('../sockets/takeover'));

/** Dials by a router with nothing patched: `connect` is called with options that leave the socket to us. */
export class Dialer {
  readonly router: Router;
  readonly #createContext: (options: tls.ConnectionOptions) => tls.SecureContext;

  constructor(router: Router) {
    this.router = router;
    this.#createContext = trusting(tls.createSecureContext, router.settings);
  }

  dial(dial: DialContext, given: DialOptions, connect: (options: DialOptions) => Socket): Socket {
    const { router } = this;
    const secure = isSecure(dial.target.scheme);
    const failure = secure ? trustFailure(router.settings, given) : undefined;
    const routing = failure ? failing(failure) : dial.routing;
    const options: DialOptions = { ...given, [OWN_DIAL]: true };
    if (secure && !failure && !given.ca && router.settings.certificates()) {
      options.secureContext ??= this.#createContext({ minDHSize: 1024, ...given });
    }
    const takesOver = dial.toProxy && router.proxyAt(dial.target) !== undefined;
    if (isDirect(routing) && !takesOver) return connect(options);

    const held = holding(options);
    if (secure && !given.servername && isIP(dial.target.host)) {
      // The certificate is checked against the address, not against the spelling that holds the socket.
      const check = given.checkServerIdentity ?? tls.checkServerIdentity;
      held.checkServerIdentity = (_, certificate): Error | undefined => check(dial.target.host, certificate);
    }
    const socket = unmocked(() => connect(held));
    if (takesOver) {
      const { takeOver } = loadTakeover();
      takeOver(socket, options, dial.target, { router, pendingRequests: new PendingRequests() });
    } else {
      routeSocket(socket, options, router, { ...dial, routing });
    }
    dial.onSocket?.(socket);
    return socket;
  }
}
