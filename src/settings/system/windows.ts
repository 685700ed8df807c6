import { parseProxyUrl } from '../proxy-url';
import { SYSTEM_SETTING, type SystemProxy } from './system-proxy';

/** Reads the output of `reg query` on the user's `Internet Settings` key. */
export function parseWindows(output: string): SystemProxy {
  const values = new Map<string, string>();
  for (const [, name = '', value = ''] of output.matchAll(/^[ \t]+(\w+)[ \t]+REG_\w+[ \t]*(.*)$/gm)) {
    values.set(name.toLowerCase(), value.trim());
  }
  const result: SystemProxy = { pac: values.get('autoconfigurl') || undefined, bypass: [] };
  // ProxyEnable switches the manual proxy only.
  if (!Number(values.get('proxyenable'))) return result;

  result.bypass = (values.get('proxyoverride') ?? '').split(';').filter(Boolean);
  for (const entry of (values.get('proxyserver') ?? '').split(/[;\s]+/).filter(Boolean)) {
    const [, protocol, address = entry] = /^(\w+)=(.*)$/.exec(entry.toLowerCase()) ?? [];
    if (address === '') continue;
    if (protocol === undefined) {
      result.http = result.https = parseProxyUrl(entry, SYSTEM_SETTING);
    } else if (protocol === 'http' || protocol === 'https') {
      // `https=` names the plain HTTP proxy that serves https URLs.
      result[protocol] = parseProxyUrl(entry.slice(protocol.length + 1), SYSTEM_SETTING);
    } else if (protocol === 'socks') {
      result.socks = parseProxyUrl(address.includes('://') ? address : `socks4://${address}`, SYSTEM_SETTING);
    }
  }
  return result;
}
