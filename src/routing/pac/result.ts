import { ProxyError } from '../../common/errors';
import type { Route } from '../../settings/proxy-setting';
import { parseProxyUrl, urlOfPacEntry } from '../../settings/proxy-url';

/** Reads a result such as `PROXY a:3128; DIRECT`, with undefined for each entry that cannot be read. */
export function parsePacResult(result: string): (Route | undefined)[] {
  return result
    .split(';')
    .filter((entry) => entry.trim() !== '')
    .map(parseEntry);
}

function parseEntry(entry: string): Route | undefined {
  if (/^direct$/i.test(entry.trim())) return [];
  const url = urlOfPacEntry(entry.trim());
  try {
    return url === undefined ? undefined : [parseProxyUrl(url, 'PAC')];
  } catch (error) {
    if (error instanceof ProxyError) return undefined;
    throw error;
  }
}
