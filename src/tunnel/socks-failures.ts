import type { ProxyError } from '../common/errors';
import { failure, protocolFailure, timedOut } from './failures';
import type { RouteAttempt } from './route-attempt';

const CHECK_TARGET = "Check the target's name and port; if it is internal, add it to NO_PROXY";
const ASK = "Ask the proxy's administrator to allow it, or add the host to NO_PROXY";
const LOGIN = 'Put user:password in the proxy URL, or in PROXYWIDE_AUTH';

/** By the names that the `socks` package gives to the reply codes of RFC 1928 and of SOCKS4. */
const REPLIES: Readonly<Record<string, [what: string, remedy: string, code?: string]>> = {
  Failure: ['reported a general failure (SOCKS5 reply 1)', CHECK_TARGET],
  NotAllowed: ['does not allow this connection by its rules (SOCKS5 reply 2)', ASK],
  NetworkUnreachable: ["finds the target's network unreachable (SOCKS5 reply 3)", CHECK_TARGET],
  HostUnreachable: ['finds the host unreachable or unknown (SOCKS5 reply 4)', CHECK_TARGET],
  ConnectionRefused: ['had its connection refused by the target (SOCKS5 reply 5)', CHECK_TARGET],
  TTLExpired: ['gave up on the target: TTL expired (SOCKS5 reply 6)', CHECK_TARGET],
  CommandNotSupported: ['does not support this command (SOCKS5 reply 7)', 'Use a proxy that does'],
  AddressNotSupported: [
    'does not support this address type (SOCKS5 reply 8)',
    'Use socks5:// to send an address',
  ],
  Failed: ['rejected or failed the request (SOCKS4 reply 91)', CHECK_TARGET],
  Rejected: [
    'cannot reach identd on this machine (SOCKS4 reply 92)',
    'Run identd, or use SOCKS5',
    'ERR_PROXY_AUTH',
  ],
  RejectedIdent: [
    'got another user name from identd (SOCKS4 reply 93)',
    'Put your system user name in the proxy URL',
    'ERR_PROXY_AUTH',
  ],
};

/** Turns a message of the `socks` package into an error with a remedy. */
export function socksFailure(attempt: RouteAttempt, message: string, hadLogin: boolean): ProxyError {
  if (/timed out/i.test(message)) return timedOut(attempt, attempt.params.settings.timeout());
  if (/authentication (type|failed)/i.test(message)) {
    const rejected = /failed/i.test(message);
    if (rejected && hadLogin)
      return failure(attempt, 'ERR_PROXY_AUTH', 'rejected the login', 'Check the user and password');
    return failure(
      attempt,
      'ERR_PROXY_AUTH',
      'accepts none of the authentication methods that we can offer',
      LOGIN,
    );
  }
  const name = / - \(?(\w+)\)?$/.exec(message)?.[1];
  if (name === undefined || name === 'Granted')
    return protocolFailure(attempt, `broke the SOCKS protocol (${message})`);
  const [what, remedy, code] = REPLIES[name] ?? ['refused with a SOCKS reply code that is not defined', ASK];
  return failure(attempt, code ?? 'ERR_PROXY_REFUSED', what, remedy);
}
