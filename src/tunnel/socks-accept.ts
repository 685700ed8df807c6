import type { Duplex } from 'node:stream';
import { createServer } from '@pondwader/socks5-server';
import { ProxyError, codeOf } from '../common/errors';
import { type Address, canonicalHost } from '../settings/host';
import { Login } from '../settings/login';

export interface SocksAsk extends Address {
  readonly login: Login | undefined;
  grant(): void;
  /** Sends the reply code that fits the error, and closes the stream. */
  refuse(error: unknown): void;
}

/** The reply that {@link SocksAsk.grant} sends, for a caller that must send it by itself. */
export const SOCKS_GRANTED = Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0);

const STATUS = {
  ERR_PROXY_DENIED: 'CONNECTION_NOT_ALLOWED',
  ERR_PROXY_AUTH: 'CONNECTION_NOT_ALLOWED',
  ECONNREFUSED: 'CONNECTION_REFUSED',
  ENETUNREACH: 'NETWORK_UNREACHABLE',
  EHOSTUNREACH: 'HOST_UNREACHABLE',
  ENOTFOUND: 'HOST_UNREACHABLE',
  EAI_AGAIN: 'HOST_UNREACHABLE',
  ETIMEDOUT: 'TTL_EXPIRED',
} as const;

const BY_REPLY = [
  'GENERAL_FAILURE',
  'CONNECTION_NOT_ALLOWED',
  'NETWORK_UNREACHABLE',
  'HOST_UNREACHABLE',
  'CONNECTION_REFUSED',
  'TTL_EXPIRED',
  'COMMAND_NOT_SUPPORTED',
  'ADDRESS_TYPE_NOT_SUPPORTED',
] as const;

/**
 * The server's side of a SOCKS5 handshake. With `authenticate`, the client must log in.
 * `onAsk` is not called for a client that breaks off or is turned away; its stream is destroyed.
 */
export function acceptSocks(
  stream: Duplex,
  authenticate: ((login: Login) => Promise<boolean>) | undefined,
  onAsk: (ask: SocksAsk) => void,
): void {
  const server = createServer();
  let login: Login | undefined;
  if (authenticate) {
    server.setAuthHandler(({ username, password }) => authenticate((login = new Login(username, password))));
  }
  // Taken so that the refusal below is a whole reply; the package's own is cut short.
  server.supportedCommands.add('bind').add('udp');
  server.setConnectionHandler(({ command, destAddress, destPort }, sendStatus) => {
    const host = canonicalHost(destAddress);
    if (command !== 'connect') return sendStatus('COMMAND_NOT_SUPPORTED');
    if (host === undefined) return sendStatus('HOST_UNREACHABLE');
    // The package lets the stream flow when this handler returns, which would drop early data.
    queueMicrotask(() => {
      stream.pause();
      const grant = (): void => sendStatus('REQUEST_GRANTED');
      onAsk({ host, port: destPort, login, grant, refuse: (error) => sendStatus(statusFor(error)) });
    });
  });
  server._handleConnection(stream);
}

function statusFor(error: unknown): (typeof BY_REPLY)[number] {
  if (error instanceof ProxyError && error.code === 'ERR_PROXY_REFUSED') {
    const passedOn = BY_REPLY[Number(/SOCKS5 reply (\d)/.exec(error.message)?.[1]) - 1];
    return passedOn ?? ((error.statusCode ?? 500) < 500 ? 'CONNECTION_NOT_ALLOWED' : 'HOST_UNREACHABLE');
  }
  return STATUS[codeOf(error) as keyof typeof STATUS] ?? 'GENERAL_FAILURE';
}
