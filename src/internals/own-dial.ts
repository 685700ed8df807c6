import type { Socket, TcpNetConnectOpts } from 'node:net';
import { loadNet } from '../common/lazy';

/** Marks the options of a connection or request that proxywide makes itself. The hooks leave those alone. */
export const OWN_DIAL: unique symbol = Symbol.for('proxywide.ownDial');

interface MockGlobals {
  __MSW_INTERNAL_CONNECTION_CONTEXT?: { run<T>(connect: () => T): T };
}

/**
 * Runs a dial that no socket-level mock will take.
 * nock 15 and msw 3 would otherwise treat the hop to the proxy as one more request to intercept.
 */
export function unmocked<Result>(dial: () => Result): Result {
  const context = (globalThis as MockGlobals).__MSW_INTERNAL_CONNECTION_CONTEXT;
  return context ? context.run(dial) : dial();
}

/** Opens a TCP connection that neither our hooks nor a mock will take. */
export function dialUnrouted(options: TcpNetConnectOpts): Socket {
  return unmocked(() =>
    loadNet().connect({ __proto__: null, ...options, [OWN_DIAL]: true } as unknown as TcpNetConnectOpts),
  );
}
