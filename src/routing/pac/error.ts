import { ProxyError } from '../../common/errors';

/** A PAC URL without its login, query or inline script. */
export function describePacUrl(url: string): string {
  if (/^data:/i.test(url)) return 'data: URL';
  return url.replace(/^(https?:\/\/).*@/is, '$1').replace(/[?#].*/s, '');
}

export function pacError(url: string, problem: string, cause?: unknown): ProxyError {
  const message =
    `The proxy script (PAC) at ${describePacUrl(url)} ${problem}. ` +
    'Mend the script or its URL, or name a proxy in PROXYWIDE_PROXY.';
  return new ProxyError('ERR_PROXY_PAC', message, { cause });
}

/** The script is at fault. The message ends the sentence "the script ...". */
export class ScriptError extends Error {}
