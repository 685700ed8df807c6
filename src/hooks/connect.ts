// The one place that routes a dial. Every client passes `net.Socket.prototype.connect`, TLS ones too.
import type { Socket } from 'node:net';
import { patch } from '../common/patch';
import { failing, isDirect } from '../routing/decision';
import type { Address } from '../settings/host';
import { connectorFor, reportDirect, takeoverFor } from '../sockets/dial';
import type { DialOptions } from '../sockets/dial-context';
import { holding, isTls } from '../sockets/hold';
import { deferToPassthrough, holdBesideMocks } from './compat/mocks';
import { LEFT_ALONE, addressOf, identify, isConfiguredProxy, readArguments } from './identify';
import { STOPPED, dialled, pendingRequests, state } from './state';

type Connect = (this: Socket, ...args: unknown[]) => Socket;

/** Calls the `connect()` beneath ours: as the client called it, or with other options. */
type Proceed = (options?: DialOptions) => Socket;

export function hookConnect(prototype: object): boolean {
  const wrap = (original: Connect): Connect =>
    function (...args) {
      const { options, listeners } = readArguments(args);
      const proceed: Proceed = (held) => original.apply(this, held ? [held, ...listeners] : args);
      const address = addressOf(options);
      dialled.set(this, 'identified');
      return address ? route(this, address, options, proceed) : proceed();
    };
  return patch(prototype, 'connect', wrap);
}

function route(socket: Socket, address: Address, options: DialOptions, proceed: Proceed): Socket {
  const secure = isTls(socket);
  const found = identify({ address, options, secure, socket });
  if (!found) {
    dialled.set(socket, address);
    if (state.isRunning)
      reportDirect(socket, {
        router: state.router,
        target: { ...address, scheme: 'tcp' },
        routing: LEFT_ALONE,
      });
    return proceed();
  }
  if (found.routing === STOPPED || deferToPassthrough(socket, address, found)) return proceed();

  const dial = state.fault && !isDirect(found.routing) ? { ...found, routing: failing(state.fault) } : found;
  const connector =
    dial.toProxy && isConfiguredProxy(dial.router, dial.target)
      ? takeoverFor(dial, options, (asked, taken) => pendingRequests.find(asked, taken))
      : connectorFor(dial, options, secure);
  if (connector) holdBesideMocks(socket, (onLookup) => proceed(holding(options, onLookup)), connector);
  else {
    proceed();
    reportDirect(socket, dial);
  }
  dial.onSocket?.(socket, connector !== undefined);
  return socket;
}
