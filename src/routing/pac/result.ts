import { ProxyError } from '../../common/errors';
import type { Route } from '../../settings/proxy-setting';
import { parseProxyUrl } from '../../settings/proxy-url';

/** As in Chromium, `SOCKS` is version 4, and `SOCKS5` leaves names to the proxy. */
const SCHEMES = new Map([
  ['proxy', 'http'],
  ['http', 'http'],
  ['https', 'https'],
  ['socks', 'socks4'],
  ['socks4', 'socks4'],
  ['socks5', 'socks5h'],
]);

/** Reads a result such as `PROXY a:3128; DIRECT`, with undefined for each entry that cannot be read. */
export function parsePacResult(result: string): (Route | undefined)[] {
  return result
    .split(';')
    .filter((entry) => entry.trim() !== '')
    .map(parseEntry);
}

function parseEntry(entry: string): Route | undefined {
  const [keyword = '', address, extra] = entry.trim().split(/\s+/);
  if (/^direct$/i.test(keyword) && address === undefined) return [];
  const scheme = SCHEMES.get(keyword.toLowerCase());
  if (!scheme || !address || extra !== undefined) return undefined;
  try {
    return [parseProxyUrl(`${scheme}://${address.replace(/^\w+:\/\//, '')}`, 'PAC')];
  } catch (error) {
    if (error instanceof ProxyError) return undefined;
    throw error;
  }
}
