import { configError } from '../../common/errors';
import type { ProxyServer } from '../host';
import { SYSTEM_SETTING, type SystemProxy, proxyOfFields, runTool } from './system-proxy';

export async function readMacos(): Promise<SystemProxy> {
  return parseMacos(await runTool('scutil', ['--proxy'], /^\}\s*$/m));
}

/** Reads the output of `scutil --proxy`. Nested blocks, such as `__SCOPED__`, are for single interfaces. */
export function parseMacos(output: string): SystemProxy {
  const values = new Map<string, string>();
  const bypass: string[] = [];
  const blocks: string[] = [];
  for (const line of output.split('\n').map((text) => text.trim())) {
    const [, key = '', value = ''] = /^(\S+) : (.*)$/.exec(line) ?? [];
    if (/<(dictionary|array)> \{$/.test(line)) blocks.push(key);
    else if (line === '}') blocks.pop();
    else if (blocks.length === 1) values.set(key, value);
    else if (blocks.length === 2 && blocks[1] === 'ExceptionsList') bypass.push(value);
  }

  const isOn = (key: string): boolean => values.get(key) === '1';
  const proxy = (prefix: string, scheme: 'http' | 'socks5h'): ProxyServer | undefined =>
    isOn(`${prefix}Enable`)
      ? proxyOfFields(scheme, values.get(`${prefix}Proxy`), values.get(`${prefix}Port`))
      : undefined;
  if (isOn('ExcludeSimpleHostnames')) bypass.push('<local>');
  // A VPN profile can hold the script itself, whose lines cannot be told from the rest of the output.
  const hasScript = values.has('ProxyAutoConfigJavaScript') && values.get('ProxyAutoConfigEnable') !== '0';
  if (hasScript && !values.has('ProxyAutoConfigURLString'))
    throw configError(
      SYSTEM_SETTING,
      'macOS holds a PAC script with no URL; save it from scutil --proxy, and give its path in PROXYWIDE_PROXY',
    );
  return {
    system: 'macOS',
    discover: isOn('ProxyAutoDiscoveryEnable'),
    pac: isOn('ProxyAutoConfigEnable') ? values.get('ProxyAutoConfigURLString') : undefined,
    http: proxy('HTTP', 'http'),
    https: proxy('HTTPS', 'http'),
    socks: proxy('SOCKS', 'socks5h'),
    bypass,
  };
}
