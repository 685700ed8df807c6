// The relay as the command line starts it: in the open for `proxywide relay`, and in private for `run` and `trace`.
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../common/errors';
import { recordEvents } from '../hooks/under-run';
import { isSameSecret } from '../proxy/relay/private-access';
import { Relay } from '../proxy/relay/relay';
import { routerFor } from '../routing/router';
import { authority } from '../settings/host';
import { UsageError, complain, print, printable } from './output';

/** The relay's login comes from a variable, since any user of the machine can read a command line. */
const LOGIN_VARIABLE = 'PROXYWIDE_RELAY_LOGIN';

type Flags = { port?: string; host?: string };

/** `proxywide relay`: serves until it is interrupted. */
export async function relay(args: string[], flags: Flags, json: boolean): Promise<number> {
  if (args.length > 0) throw new UsageError('relay takes no argument; give the port as --port N');
  const port = /^\d{1,5}$/.test(flags.port ?? '') ? Number(flags.port) : Infinity;
  if (port > 65535) throw new UsageError('relay needs --port, from 0 (any free one) to 65535');
  const login = routerFor({}).settings.variable(LOGIN_VARIABLE)?.value;
  if (login?.includes(':') === false) throw new UsageError(`${LOGIN_VARIABLE} must be user:password`);

  const server = new Relay(
    login === undefined
      ? {}
      : { authenticate: ({ username, password }) => isSameSecret(`${username}:${password}`, login) },
  );
  const log = (event: object, line: string): void => print(json ? JSON.stringify(event) : printable(line));
  server.on('connect', ({ method, host, port: to, route }) => {
    const target = authority({ host, port: to });
    log({ event: 'connect', method, target, route }, `${method} ${target} -> ${route}`);
  });
  server.on('error', (error) =>
    log({ event: 'error', code: codeOf(error), message: error.message }, `failed: ${error.message}`),
  );
  try {
    const bound = await server.listen(port, flags.host);
    log({ event: 'listening', ...bound }, `Listening on ${bound.url} (HTTP and SOCKS5)`);
  } catch (error) {
    const remedy =
      codeOf(error) === 'ERR_PROXY_CONFIG'
        ? `The login goes in ${LOGIN_VARIABLE}.`
        : 'Choose another --port or --host.';
    complain(`${messageOf(error).replace(/\.?$/, '.')} ${remedy}`);
    return 1;
  }
  await new Promise((resolve) => process.once('SIGINT', resolve).once('SIGTERM', resolve));
  await server.close();
  return 0;
}

const MAX_COMPLAINTS = 100;
/** The time in which the connections of a command that has just ended are expected to close. */
const CLOSING_MS = 200;
const STEP_MS = 5;

/** Starts a relay for those who have its one-time login or are this user, with none of the limits that a shared one needs. */
export async function startPrivateRelay(
  traceFile?: string,
): Promise<{ url: string; isBusy(): Promise<boolean> }> {
  const limits = { maxConnections: Infinity, idleTimeout: Infinity, handshakeTimeout: Infinity };
  const relay = new Relay(limits, true);
  if (traceFile === undefined) complainOfFailures(relay);
  else recordAll(relay, traceFile);
  const { url } = await relay.listen();
  const isBusy = async (): Promise<boolean> => {
    for (let waited = 0; waited < CLOSING_MS && relay.connections > 0; waited += STEP_MS)
      await sleep(STEP_MS);
    return relay.connections > 0;
  };
  return { url, isBusy };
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

function recordAll(relay: Relay, traceFile: string): void {
  const record = recordEvents(traceFile);
  relay.on('connect', (request) => {
    if (request.status !== 403 || request.route === 'direct') return;
    const message =
      'The answer was 403 Forbidden, which may be from the proxy. Ask its administrator to allow the host, or add it to NO_PROXY.';
    record({ kind: 'failure', target: authority(request), code: 'HTTP 403', message });
  });
}
