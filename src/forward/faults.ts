import { ProxyError } from '../common/errors';
import { type Address, authority } from '../settings/host';
import { protocolFailure } from '../tunnel/failures';
import { describeSize } from '../tunnel/http1/head-reader';
import type { Link } from './link';

/** The size in bytes of the largest head of a forwarded request or response. */
export const MAX_HEAD = 1024 * 1024;

export function headTooLarge(): ProxyError {
  const message = `A request with a head of more than ${describeSize(MAX_HEAD)} cannot be forwarded to a proxy. Move the data to its body, or use https.`;
  return new ProxyError('ERR_PROXY_PROTOCOL', message);
}

/** The error for a response that cannot be passed on. */
export function badResponse({ attempt, proxy }: Link, what: string): Error {
  return proxy
    ? protocolFailure(attempt, what)
    : originFailure(attempt.params.target, 'ERR_PROXY_PROTOCOL', what);
}

/** The error for an origin's fault, where there is no parser of the client's to meet it. */
export function originFailure(address: Address, code: string, what: string): ProxyError {
  const target = authority(address);
  return new ProxyError(
    code,
    `The server ${target} ${what}. Check the scheme and port of the URL, and try again.`,
    {
      target,
    },
  );
}
