import { type Socket, isIP } from 'node:net';
import tls from 'node:tls';
import { Expectations, type Intent } from '../hooks/intent';
import type { DialOptions } from '../hooks/socket/connect';
import { holding } from '../hooks/socket/hold';
import { routeSocket } from '../hooks/socket/route';
import { trustFailure, trusting } from '../hooks/trust';
import { OWN_DIAL, unmocked } from '../own-dial';
import { isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { isSecure } from '../routing/target';

/** Dials by a router with nothing patched: `connect` is called with options that leave the socket to us. */
export class Dialer {
  readonly router: Router;
  readonly #createContext: (options: tls.ConnectionOptions) => tls.SecureContext;

  constructor(router: Router) {
    this.router = router;
    this.#createContext = trusting(tls.createSecureContext, router.settings);
  }

  dial(intent: Intent, given: DialOptions, connect: (options: DialOptions) => Socket): Socket {
    const { router } = this;
    const secure = isSecure(intent.target.scheme);
    const failure = secure ? trustFailure(router.settings, given) : undefined;
    const plan = failure ?? intent.plan;
    const options: DialOptions = { ...given, [OWN_DIAL]: true };
    if (secure && !failure && !given.ca && router.settings.certificates()) {
      options.secureContext ??= this.#createContext({ minDHSize: 1024, ...given });
    }
    const takesOver = intent.toProxy && router.proxyAt(intent.target) !== undefined;
    if (isDirect(plan) && !takesOver) return connect(options);

    const held = holding(options);
    if (secure && !given.servername && isIP(intent.target.host)) {
      // The certificate is checked against the address, not against the spelling that holds the socket.
      const check = given.checkServerIdentity ?? tls.checkServerIdentity;
      held.checkServerIdentity = (_, certificate): Error | undefined =>
        check(intent.target.host, certificate);
    }
    const socket = unmocked(() => connect(held));
    if (takesOver) {
      const { takeOver } = require('../hooks/takeover') as typeof import('../hooks/takeover');
      takeOver(socket, options, intent.target, { router, expectations: new Expectations() });
    } else {
      routeSocket(socket, options, router, { ...intent, plan });
    }
    intent.claim?.(socket);
    return socket;
  }
}
