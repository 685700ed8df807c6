import type { Socket } from 'node:net';
import { lazy } from '../common/lazy';
import { type Decision, OWN_PROXY, connectionReports, failing, isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import type { Settings } from '../settings/settings';
import type { DialContext, DialOptions } from './dial-context';

const loadRoute = lazy(() => require('./route') as typeof import('./route'));
const loadTakeover = lazy(() => require('./takeover') as typeof import('./takeover'));

/** Gives a held socket its connection. */
type Finisher = (held: Socket) => void;

/** One dial, as the hooks and our own agents both see it. */
interface Dial {
  readonly context: DialContext;
  readonly options: DialOptions;
  readonly secure: boolean;
  /** The client dials the configured proxy by itself, so its request is ours to route. */
  readonly takesOver: boolean;
  readonly findRequest?: Parameters<typeof import('./takeover').takeOver>[4];
}

/** The decision for a dial: what finishes its connection once the socket is held, or undefined if it goes direct. */
export function finisherFor(router: Router, dial: Dial): Finisher | undefined {
  const { context, options } = dial;
  if (dial.takesOver)
    return (held) => loadTakeover().takeOver(held, options, router, context.target, dial.findRequest);
  const failure = dial.secure ? trustFailure(router.settings, options) : undefined;
  const routing = failure ? failing(failure) : context.routing;
  if (isDirect(routing)) return undefined;
  return (held) => loadRoute().routeSocket(held, options, router, { ...context, routing });
}

/** Reports a dial that needs no finisher, when it has connected or failed. */
export function reportDirect({ settings }: Router, socket: Socket, { target, routing }: DialContext): void {
  connectionReports(settings)?.watchDirect(
    settings,
    socket,
    target,
    (routing as Decision).reason,
    routing === OWN_PROXY,
  );
}

/** A `ca` setting that cannot be read fails the connections that would rely on it. */
export function trustFailure(settings: Settings, options: DialOptions): Error | undefined {
  try {
    if (!options.ca && !options.secureContext) settings.certificates();
    return undefined;
  } catch (error) {
    return error as Error;
  }
}
