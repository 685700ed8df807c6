import { configError } from '../common/errors';
import { lazy } from '../common/lazy';
import type { Options } from './options';
import { parseProxySetting } from './proxy-setting';
import { clean } from './text';
import { parseCredentials, parseSocketPolicy, parseSwitch, parseTimeout, renderHeaders } from './values';

const loadCertificatesModule = lazy(
  () => require('./trust/certificates') as typeof import('./trust/certificates'),
);

type Check = (value: unknown, setting: string) => unknown;

function checkProxy(value: unknown, setting: string): void {
  if (typeof value !== 'string' && !(value instanceof URL))
    throw configError(setting, 'it must be a proxy URL');
  if (clean(String(value)) !== '') parseProxySetting(String(value), setting);
}

const CHECKS: Record<keyof Options, Check> = {
  proxy: (value, setting) => typeof value === 'function' || checkProxy(value, setting),
  httpProxy: checkProxy,
  httpsProxy: checkProxy,
  noProxy: (value, setting) => {
    if ([value].flat().some((entry) => typeof entry !== 'string')) {
      throw configError(setting, 'it must be a string or an array of strings');
    }
  },
  auth: (value, setting) => typeof value === 'function' || value === '' || parseCredentials(value, setting),
  lockoutGuard: parseSwitch,
  ca: (value, setting) => loadCertificatesModule().loadCertificates(value, setting),
  timeout: parseTimeout,
  sockets: parseSocketPolicy,
  children: parseSwitch,
  proxyHeaders: (value, setting) => renderHeaders(value as Options['proxyHeaders'], setting),
  proxyTls: (value, setting) => {
    if (typeof value !== 'object') throw configError(setting, 'it must be an object of TLS options');
  },
};

/** What other packages call the proxy and its login. Passed on to an agent, they would be ignored. */
const FOREIGN = /proxy|^(ur[il]|token|requestTls)$/i;

/** Throws `ERR_PROXY_CONFIG` for the first option that cannot be used, a misspelled name included. */
export function validateOptions(options: unknown): void {
  for (const [name, value] of entriesOf(options)) {
    if (!Object.hasOwn(CHECKS, name)) throw unknownOption(name);
    if (value !== undefined && value !== null) CHECKS[name as keyof Options](value, `option "${name}"`);
  }
}

/** Separates our options from the others in an object that holds both. */
export function splitOptions<All extends Options>(all: All): [Options, Omit<All, keyof Options>] {
  const entries = entriesOf(all);
  const pick = (ours: boolean): object =>
    Object.fromEntries(
      entries.filter(([name]) => (Object.hasOwn(CHECKS, name) || FOREIGN.test(name)) === ours),
    );
  return [pick(true), pick(false) as Omit<All, keyof Options>];
}

export function unknownOption(name: string, more: string[] = []): Error {
  const names = [...more, ...Object.keys(CHECKS)].join(', ');
  return configError(`option "${name}"`, `there is no such option; use ${names}`);
}

function entriesOf(options: unknown): [string, unknown][] {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || options instanceof URL)
    throw configError('object', "it must look like { proxy: 'http://host:port' }");
  return Object.entries(options);
}
