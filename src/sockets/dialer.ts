import { type Socket, isIP } from 'node:net';
import tls from 'node:tls';
import { OWN_DIAL, unmocked } from '../internals/mocks';
import type { Router } from '../routing/router';
import { type CreateContext, trusting } from '../settings/trust/contexts';
import { type DialContext, type DialOptions, withOptions } from './dial-context';
import { finisherFor, reportDirect, trustFailure } from './finisher';
import { holding } from './hold';

/** Dials by a router with nothing patched: `connect` is called with options that leave the socket to us. */
export class Dialer {
  readonly #router: Router;
  readonly #createContext: CreateContext;

  constructor(router: Router) {
    this.#router = router;
    this.#createContext = trusting(tls.createSecureContext, () => router.settings);
  }

  dial(
    context: DialContext,
    secure: boolean,
    given: DialOptions,
    connect: (options: DialOptions) => Socket,
  ): Socket {
    const router = this.#router;
    const { settings } = router;
    const options = withOptions(given, { [OWN_DIAL]: true });
    if (secure && !given.ca && !trustFailure(settings, given) && settings.certificates())
      options.secureContext ??= this.#createContext({
        minDHSize: 1024,
        checkServerIdentity: tls.checkServerIdentity,
        ...given,
      });

    const takesOver = context.toProxy === true && router.proxyAt(context.target) !== undefined;
    const finish = finisherFor(router, { context, options, secure, takesOver });
    const socket = finish ? unmocked(() => connect(heldOptions(options, secure))) : connect(options);
    if (finish) finish(socket);
    else reportDirect(router, socket, context);
    context.onSocket?.(socket, finish !== undefined);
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
