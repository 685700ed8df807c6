import { INHERITED_VARIABLE, RUN_VARIABLE, portableCa, serializeOptions } from '../../settings/inherited';
import type { Options } from '../../settings/options';
import { parseProxySetting } from '../../settings/proxy-setting';
import { type ProxyServer, proxyServer } from '../../settings/proxy-url';
import {
  type Environment,
  NO_PROXY_VARIABLES,
  PROXY_SOURCES,
  rawVariable,
  readVariable,
  variable,
} from '../../settings/variables';
import type { Parent } from './parent';

const EXCEPTIONS = ['GLOBAL_AGENT_NO_PROXY', ...NO_PROXY_VARIABLES];

/** Stands for a value whose password cannot be told from the rest. It is no proxy URL, so requests fail. */
const WITHHELD = 'withheld://';

/** The variables of ours by which a child gets the settings that its environment does not give it. */
export function settingsFor(parent: Parent, env: Environment, isWanted: boolean): Environment {
  const run = readVariable(env, RUN_VARIABLE) ?? rawVariable(RUN_VARIABLE);
  return { [INHERITED_VARIABLE]: inheritedFor(parent, env, isWanted), [RUN_VARIABLE]: run };
}

/** Passwords go only to a child whose environment has the variable already: its parent did not leave them out. */
function inheritedFor(
  { settings, written }: Parent,
  env: Environment,
  isWanted: boolean,
): string | undefined {
  const given = readVariable(env, INHERITED_VARIABLE);
  if (given === undefined && !isWanted) return undefined;
  if (given !== undefined && !written.has(given) && given !== rawVariable(INHERITED_VARIABLE)) return given;
  const isTrusted = given !== undefined && !leavesOutPassword(env);
  const options = isTrusted ? settings.options() : withoutPasswords(settings.options());
  return serializeOptions(options, leftOutVariables(env));
}

/** Whether a variable of ours that holds a password is missing. The options may hold the same one. */
function leavesOutPassword(env: Environment): boolean {
  const withLogin = PROXY_SOURCES.filter((name) => rawVariable(name)?.includes('@'));
  return ['PROXYWIDE_AUTH', 'PROXYWIDE_HEADERS', ...withLogin].some(
    (name) => rawVariable(name) && !readVariable(env, name),
  );
}

/** Our settings from variables, for a child whose own say nothing of a proxy, not even by an empty value. */
function leftOutVariables(env: Environment): Record<string, string> | undefined {
  const hasAny = (names: string[]): boolean => names.some((name) => readVariable(env, name) !== undefined);
  if (hasAny(PROXY_SOURCES)) return undefined;
  const read = (names: string[], convert: (value: string) => string = String): [string, string][] =>
    names.flatMap((name) => {
      const found = variable(name);
      return found ? [[name, convert(found.value)]] : [];
    });
  const entries = [
    ...read(PROXY_SOURCES, withoutLogins),
    ...(hasAny(EXCEPTIONS) ? [] : read(EXCEPTIONS, (list) => list.replace(/[^\s,;|]*@/g, ''))),
    ...read(['PROXYWIDE_CA'], portableCa),
    ...read(['PROXYWIDE_TIMEOUT', 'PROXYWIDE_SOCKETS']),
  ];
  return entries.length === 0 ? undefined : Object.fromEntries(entries);
}

function withoutPasswords(options: Options): Options {
  const given = Object.assign(Object.create(null), options) as Options;
  const { noProxy, ca, timeout, sockets } = given;
  const [proxy, httpProxy, httpsProxy] = [given.proxy, given.httpProxy, given.httpsProxy].map((value) =>
    !value || typeof value === 'function' ? undefined : withoutLogins(String(value)),
  );
  return { proxy, httpProxy, httpsProxy, noProxy, ca, timeout, sockets };
}

/** A proxy setting that leads the same way and holds no password. */
function withoutLogins(value: string): string {
  if (/^[\w.-]+$/.test(value)) return value;
  try {
    const setting = parseProxySetting(value, 'of the parent');
    if (setting.kind === 'routes')
      return setting.routes.map((route) => route.map(urlWithoutLogin).join(' > ') || 'direct').join(', ');
    if (setting.kind === 'pac') return `pac+${setting.url.replace(/^(https?:\/\/)[^/]*@/i, '$1')}`;
    return value.includes('@') ? WITHHELD : value;
  } catch {
    return WITHHELD;
  }
}

function urlWithoutLogin(proxy: ProxyServer): string {
  const { label } = proxyServer(proxy.scheme, proxy);
  const { login } = proxy;
  // The login of the relay that `proxywide run` keeps is made for that run, and is nobody's password.
  const isToken =
    login &&
    rawVariable(RUN_VARIABLE) &&
    proxy.host === '127.0.0.1' &&
    /^[0-9a-f]{32,}$/.test(login.password());
  return isToken ? label.replace('://', () => `://${login.username}:${login.password()}@`) : label;
}
