import { subscribe } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import { ProxyError } from '../../common/errors';
import {
  type Recorder,
  directFailure,
  openRecorder,
  proxyFailure,
  recordRoutes,
} from '../../hooks/under-run';
import type { RelayRequest } from '../../proxy/relay/options';
import { Relay } from '../../proxy/relay/relay';
import { type Routing, isDecided } from '../../routing/decision';
import type { Router } from '../../routing/router';
import type { Target } from '../../routing/target';
import { authority } from '../../settings/host';
import type { Scheme } from '../../settings/variables';
import { complain, printable } from '../output';

/**
 * The user names of the relay's login, by what each stands for. A CONNECT does not show what it will carry, nor a
 * request which variable its client read. The user name does.
 */
const USERS: Record<Scheme, string> = { http: 'proxywide', https: 'https', ws: 'ws', wss: 'wss', tcp: 'tcp' };

/** The relay's port on 127.0.0.1, and its one-time login. */
export interface RelayAccess {
  readonly port: number;
  readonly users: typeof USERS;
  readonly password: string;
}

const MAX_COMPLAINTS = 100;
/** The time in which the connections of a command that has just ended are expected to close. */
const CLOSING_MS = 200;
const STEP_MS = 5;

/** Starts a relay for those who have its one-time login or are this user, with none of the limits that a shared one needs. */
export async function startPrivateRelay(
  traceFile: string | undefined,
): Promise<{ access: RelayAccess; isBusy(): Promise<boolean> }> {
  const limits = { maxConnections: Infinity, idleTimeout: Infinity, handshakeTimeout: Infinity };
  const relay = new Relay(limits, { users: Object.values(USERS), schemeOf, routingOf });
  if (traceFile === undefined) complainOfFailures(relay);
  else recordAll(relay, openRecorder(traceFile));
  const { url, port } = await relay.listen();
  const isBusy = async (): Promise<boolean> => {
    for (let waited = 0; waited < CLOSING_MS && relay.connections > 0; waited += STEP_MS)
      await sleep(STEP_MS);
    return relay.connections > 0;
  };
  return { access: { port, users: USERS, password: new URL(url).password }, isBusy };
}

function schemeOfUser(username: string | undefined): Scheme | undefined {
  return (Object.keys(USERS) as Scheme[]).find((scheme) => USERS[scheme] === username);
}

/** The scheme that a tunnel will carry, by its user name. On ports 80 and 443 that counts only for a WebSocket. */
function schemeOf({ username, port }: RelayRequest): Scheme | undefined {
  const scheme = schemeOfUser(username);
  return scheme === 'ws' || scheme === 'wss' || (port !== 80 && port !== 443) ? scheme : undefined;
}

/** A tool that takes `https_proxy` for an http URL, as npm does, gets that proxy if none is set for http. */
function routingOf({ username }: RelayRequest, target: Target, router: Router): Routing | undefined {
  const scheme = schemeOfUser(username);
  if (scheme === undefined || scheme === target.scheme) return undefined;
  const routing = router.routingFor(target);
  return isDecided(routing) && routing.unconfigured ? router.routingFor({ ...target, scheme }) : undefined;
}

/** Prints each cause of failure once, since the program sees only a status code. */
function complainOfFailures(relay: Relay): void {
  const said = new Set<string>();
  relay.on('error', ({ message }) => {
    if (said.size >= MAX_COMPLAINTS || said.has(message)) return;
    said.add(message);
    complain(printable(message));
  });
}

function recordAll(relay: Relay, record: Recorder): void {
  recordRoutes(record);
  // The channel also tells of a route that was given up for the next. Most other errors come both ways.
  const recorded = new WeakSet<Error>();
  /** A 403 that the proxy marks as its own is reported just before it is passed on. */
  let hasMarkedPage = false;
  const onError = (error: Error, request?: RelayRequest): void => {
    if (recorded.has(error)) return;
    hasMarkedPage = true;
    queueMicrotask(() => (hasMarkedPage = false));
    recorded.add(error);
    if (error instanceof ProxyError) record(proxyFailure(error, request && authority(request)));
    else if (request) record(directFailure(authority(request), error));
  };
  subscribe('proxywide:error', (event) => onError((event as { error: Error }).error));
  relay.on('error', onError);
  relay.on('connect', (request) => {
    if (request.status !== 403 || request.route === 'direct' || hasMarkedPage) return;
    const message =
      'The answer was 403 Forbidden, which may be from the proxy. Ask its administrator to allow the host, or add it to NO_PROXY.';
    record({ kind: 'failure', target: authority(request), code: 'HTTP 403', message });
  });
}
