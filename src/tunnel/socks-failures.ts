import type { ProxyError } from '../common/errors';
import { failure, protocolFailure } from './failures';
import type { RouteAttempt } from './route-attempt';

const CHECK_TARGET = "Check the target's name and port; if it is internal, add it to NO_PROXY";
const ASK = "Ask the proxy's administrator to allow it, or add the host to NO_PROXY";

/** By version and reply code: those of RFC 1928, and of SOCKS4. */
const REPLIES: Readonly<Record<string, [what: string, remedy: string, code?: string]>> = {
  '5 1': ['reported a general failure', CHECK_TARGET],
  '5 2': ['does not allow this connection by its rules', ASK],
  '5 3': ["finds the target's network unreachable", CHECK_TARGET],
  '5 4': ['finds the host unreachable or unknown', CHECK_TARGET],
  '5 5': ['had its connection refused by the target', CHECK_TARGET],
  '5 6': ['gave up on the target: TTL expired', CHECK_TARGET],
  '5 7': ['does not support this command', 'Use a proxy that does'],
  '5 8': ['does not support this address type', 'Use socks5:// to send an address'],
  '4 91': ['rejected or failed the request', CHECK_TARGET],
  '4 92': ['cannot reach identd on this machine', 'Run identd, or use SOCKS5', 'ERR_PROXY_AUTH'],
  '4 93': [
    'got another user name from identd',
    'Put your system user name in the proxy URL',
    'ERR_PROXY_AUTH',
  ],
};

/** The error for a reply that grants nothing. Its hidden `socksReply` is the reply's code. */
export function socksRefusal(attempt: RouteAttempt, version: 4 | 5, reply: number): ProxyError {
  const [what, remedy, code] = REPLIES[`${version} ${reply}`] ?? [
    'refused with a SOCKS reply code that is not defined',
    ASK,
  ];
  const error = failure(
    attempt,
    code ?? 'ERR_PROXY_REFUSED',
    `${what} (SOCKS${version} reply ${reply})`,
    remedy,
  );
  return Object.defineProperty(error, 'socksReply', { value: reply });
}

export function brokenSocks(attempt: RouteAttempt, how: string): ProxyError {
  return protocolFailure(attempt, `broke the SOCKS protocol (${how})`);
}
