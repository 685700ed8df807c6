import net from 'node:net';

/** Marks the options of a connection or request that proxywide makes itself. The hooks leave those alone. */
export const OWN_DIAL: unique symbol = Symbol.for('proxywide.ownDial');

interface MockGlobals {
  __MSW_INTERNAL_CONNECTION_CONTEXT?: { run<T>(connect: () => T): T };
}

/**
 * Opens a TCP connection that neither our hooks nor a socket-level mock will take.
 * nock 15 and msw 3 would otherwise treat the hop to the proxy as one more request to intercept.
 */
export function dialUnrouted(options: net.TcpNetConnectOpts): net.Socket {
  const connect = (): net.Socket => net.connect({ ...options, [OWN_DIAL]: true } as net.TcpNetConnectOpts);
  return (globalThis as MockGlobals).__MSW_INTERNAL_CONNECTION_CONTEXT?.run(connect) ?? connect();
}
