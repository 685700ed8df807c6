import { ProxyError, codeOf, isLocalShortage, messageOf } from '../../common/errors';
import { loadHttp } from '../../common/lazy';
import { authority } from '../../settings/host';
import { describeRoute } from '../../settings/proxy-server';
import type { RouteAttempt } from './route-attempt';

/** The remedy for a Kerberos login that failed, over HTTP or SOCKS. */
export const CHECK_TICKET = 'Check your Kerberos ticket (kinit) and use the full host name of the proxy';

/** Words every failure alike: the target, the proxy, what it did, and what to do. */
export function failure(
  attempt: RouteAttempt,
  code: string,
  what: string,
  remedy: string,
  extra?: Partial<Pick<ProxyError, 'statusCode' | 'setting' | 'cause'>>,
): ProxyError {
  const proxy = attempt.proxy?.label ?? describeRoute(attempt.route);
  const target = authority(attempt.params.target);
  const message = `Cannot reach ${target}: the proxy ${proxy} ${what}. ${remedy}.`;
  return new ProxyError(code, message, { proxy, target, ...extra });
}

export function timedOut(attempt: RouteAttempt, ms: number): ProxyError {
  const remedy = `Check its address and scheme (${attempt.reason}), or raise PROXYWIDE_TIMEOUT`;
  return failure(attempt, 'ETIMEDOUT', `timed out: it ${attempt.waitingFor} in ${ms} ms`, remedy);
}

/** Keeps the system's code, which retry logic in SDKs looks for. With no cause, the proxy has hung up. */
export function networkFailure(attempt: RouteAttempt, cause: unknown): ProxyError {
  if (cause instanceof ProxyError) return cause;
  const code = codeOf(cause) ?? 'ECONNRESET';
  if (code === 'ECONNRESET' || code === 'EPIPE') return hungUp(attempt, cause);
  if (isLocalShortage(cause)) {
    const remedy =
      'This machine is short of file descriptors, ports or memory: open fewer connections at once, or raise its limit (ulimit -n)';
    return failure(attempt, code, `could not be dialled (${messageOf(cause)})`, remedy, { cause });
  }
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') {
    const remedy = `Check its name (${attempt.reason}), and that you are on the network or VPN that has it`;
    return failure(attempt, code, `has a name that does not resolve (${code})`, remedy, { cause });
  }
  return unreachable(attempt, code, `cannot be connected to (${messageOf(cause)})`, cause);
}

export function unreachable(attempt: RouteAttempt, code: string, what: string, cause: unknown): ProxyError {
  const remedy = `Check that it is running, and that its host and port are right (${attempt.reason})`;
  return failure(attempt, code, what, remedy, { cause });
}

export function hungUp(attempt: RouteAttempt, cause?: unknown): ProxyError {
  const remedy = `Try again; if it lasts, check its scheme and port (${attempt.reason}) and that it admits this machine`;
  const what = 'closed the connection before its answer was complete';
  return failure(attempt, 'ECONNRESET', what, remedy, { cause });
}

export function protocolFailure(attempt: RouteAttempt, what: string, cause?: unknown): ProxyError {
  const remedy = `Check its port and its scheme: http, https or socks5h (${attempt.reason})`;
  return failure(attempt, 'ERR_PROXY_PROTOCOL', what, remedy, { cause });
}

/** Says what first bytes look like without quoting them, since an echo would hold our login. */
export function notAProxy(attempt: RouteAttempt, bytes: Buffer, expected: string): ProxyError {
  const text = bytes.toString('latin1', 0, 4);
  let seen = 'something else';
  if ('SSH-'.startsWith(text)) seen = 'an SSH server';
  else if ('HTTP'.startsWith(text)) seen = 'an HTTP server';
  else if (bytes[0] === 0x15 || bytes[0] === 0x16) seen = 'a TLS server';
  else if (bytes[0] === 0 || bytes[0] === 5) seen = 'a SOCKS server of another kind';
  return protocolFailure(attempt, `does not speak ${expected}; it answered like ${seen}`);
}

export function describeStatus(status: number): string {
  return `${status} ${loadHttp().STATUS_CODES[status] ?? ''}`.trim();
}

/** A refusal by which a proxy says that it could not get there, as opposed to that it will not. */
export function saysUnreachable(error: unknown): boolean {
  if (!(error instanceof ProxyError) || error.code !== 'ERR_PROXY_REFUSED') return false;
  const status = error.statusCode ?? 0;
  return (status >= 500 && status !== 501) || [1, 3, 4, 5, 6, 91].includes(socksReplyOf(error) ?? 0);
}

/** The code of the SOCKS reply that an error stands for. */
export function socksReplyOf(error: unknown): number | undefined {
  return error instanceof ProxyError ? (error as { socksReply?: number }).socksReply : undefined;
}
