import type { Socket } from 'node:net';
import { reportError } from '../common/events';
import { setDialledHost } from '../internals/socket';
import { openTunnel } from '../proxy/tunnel/route';
import { ignore } from '../proxy/tunnel/route-attempt';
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

/** Runs a set-up that `signal` can cancel, and reports its failure. */
export async function runSetup<Result>(
  setup: ConnectionSetup,
  signal: AbortSignal | undefined,
  run: () => Promise<Result>,
): Promise<Result> {
  signal?.throwIfAborted();
  const cancel = (): void => setup.cancel(signal?.reason);
  signal?.addEventListener('abort', cancel);
  try {
    return await run();
  } catch (error) {
    reportError(error);
    throw error;
  } finally {
    signal?.removeEventListener('abort', cancel);
  }
}

export async function connectTo(router: Router, target: Target, signal?: AbortSignal): Promise<Socket> {
  const routing = router.routingFor(target);
  const setup = new ConnectionSetup({ settings: router.settingsOf(routing), target });
  announce(target, routing);
  const socket = await runSetup(setup, signal, () => openTunnel(setup, routing));
  setDialledHost(socket, target.host);
  // Its `end` has passed, so `close` is left to tell the caller.
  if (socket.readableEnded) socket.end();
  return socket.off('error', ignore);
}
