import type { Socket } from 'node:net';
import { ignore } from '../common/errors';
import { reportError } from '../common/events';
import { setDialledHost } from '../internals/socket';
import { ConnectionSetup } from '../proxy/tunnel/setup';
import { announce } from '../routing/decision';
import type { Router } from '../routing/router';
import type { Target } from '../routing/target';
import { parsePort } from '../settings/host';
import type { Options } from '../settings/options';

/** With no proxy of its own, the connection follows the running `bootstrap()`. */
export interface ConnectOptions extends Options {
  host: string;
  port: number;
  /** Gives up the set-up. It has no effect once the socket has been returned. */
  signal?: AbortSignal | undefined;
}

export function tcpTarget({ host, port }: Pick<ConnectOptions, 'host' | 'port'>): Target {
  const number = parsePort(String(port));
  if (typeof host !== 'string' || host === '' || number === undefined) {
    const message = 'A connection needs a host, and a port from 1 to 65535';
    throw Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_VALUE' });
  }
  return { scheme: 'tcp', host: host.replace(/^\[(.*)\]$/, '$1'), port: number };
}

export async function connectTo(router: Router, target: Target, signal?: AbortSignal): Promise<Socket> {
  const routing = router.routingFor(target);
  const setup = new ConnectionSetup({ settings: router.settingsOf(routing), target, signal });
  announce(target, routing);
  const socket = await setup.tunnel(routing).catch((error: Error) => Promise.reject(reportError(error)));
  setDialledHost(socket, target.host);
  // Its `end` has passed, so `close` is left to tell the caller.
  if (socket.readableEnded) socket.end();
  return socket.off('error', ignore);
}
