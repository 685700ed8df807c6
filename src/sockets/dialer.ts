import { type Socket, isIP } from 'node:net';
import tls from 'node:tls';
import { lazy } from '../common/lazy';
import { OWN_DIAL, unmocked } from '../common/own-dial';
import { failing, isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { type CreateContext, trustFailure, trusting } from '../settings/trust/contexts';
import { type DialContext, type DialOptions, withOptions } from './dial-context';
import { holding } from './hold';
import { routeSocket } from './route';

const loadTakeover = lazy(() => require('./takeover') as typeof import('./takeover'));

/** Dials by a router with nothing patched: `connect` is called with options that leave the socket to us. */
export class Dialer {
  readonly #router: Router;
  readonly #createContext: CreateContext;

  constructor(router: Router) {
    this.#router = router;
    this.#createContext = trusting(tls.createSecureContext, router.settings);
  }

  dial(
    context: DialContext,
    secure: boolean,
    given: DialOptions,
    connect: (options: DialOptions) => Socket,
  ): Socket {
    const router = this.#router;
    const failure = secure ? trustFailure(router.settings, given) : undefined;
    const dial = failure ? { ...context, routing: failing(failure) } : context;
    const options = withOptions(given, { [OWN_DIAL]: true });
    if (secure && !failure && !given.ca && router.settings.certificates())
      options.secureContext ??= this.#createContext({ minDHSize: 1024, ...given });

    const takesOver = dial.toProxy === true && router.proxyAt(dial.target) !== undefined;
    const isRouted = takesOver || !isDirect(dial.routing);
    const socket = isRouted ? unmocked(() => connect(heldOptions(options, secure))) : connect(options);
    if (takesOver) loadTakeover().takeOver(socket, options, router, dial.target);
    else if (isRouted) routeSocket(socket, options, router, dial);
    dial.onSocket?.(socket, isRouted);
    return socket;
  }
}

function heldOptions(options: DialOptions, secure: boolean): DialOptions {
  const { host = '', servername, checkServerIdentity = tls.checkServerIdentity } = options;
  if (!secure || servername || !isIP(host)) return holding(options);
  // The certificate is checked against the address, not against the spelling that holds the socket.
  return {
    ...holding(options),
    checkServerIdentity: (_, certificate) => checkServerIdentity(host, certificate),
  };
}
