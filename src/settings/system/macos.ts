import { bracketed } from '../host';
import { type ProxyServer, parseProxyUrl } from '../proxy-url';
import { SYSTEM_SETTING, type SystemProxy } from './system-proxy';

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
  const proxy = (prefix: string, scheme: string): ProxyServer | undefined => {
    const host = values.get(`${prefix}Proxy`);
    if (!isOn(`${prefix}Enable`) || !host) return undefined;
    return parseProxyUrl(
      `${scheme}://${bracketed(host)}:${values.get(`${prefix}Port`) ?? ''}`,
      SYSTEM_SETTING,
    );
  };
  if (isOn('ExcludeSimpleHostnames')) bypass.push('<local>');
  return {
    pac: isOn('ProxyAutoConfigEnable') ? values.get('ProxyAutoConfigURLString') : undefined,
    http: proxy('HTTP', 'http'),
    https: proxy('HTTPS', 'http'),
    socks: proxy('SOCKS', 'socks5h'),
    bypass,
  };
}
