// The variables by which a child gets the settings that its environment does not give it.
import { dirname } from 'node:path';
import { attempt } from '../../common/errors';
import type { Config } from '../../settings/config';
import { type ProxyServer, type Route, WITHHELD, proxyServer } from '../../settings/host';
import {
  INHERITED_VARIABLE,
  LOGIN_LEFT_OUT,
  RUN_VARIABLE,
  fingerprint,
  isSetByParent,
  isSettingVariable,
  lacksParentsLogin,
  serializeOptions,
} from '../../settings/inherited';
import type { Options } from '../../settings/options';
import { parseProxySetting } from '../../settings/proxy-setting';
import { RELAY_PASSWORD_PREFIX } from '../../settings/run-context';
import { SETTING_ROWS, ownFields, portableCa, valueForChild, variablesWhere } from '../../settings/table';
import {
  EXCEPTIONS,
  type Environment,
  type Found,
  PROXY_SOURCES,
  SCHEMES,
  rawVariable,
  readVariable,
  variable,
} from '../../settings/variables';

interface Child {
  readonly env: Environment;
  readonly isNodeItself: boolean;
  /** The shell lines and scripts that it runs, which may set variables on the way. */
  readonly lines: readonly string[];
}

export function variablesFor(settings: Config, child: Child): Environment {
  const { env } = child;
  const run = readVariable(env, RUN_VARIABLE) ?? rawVariable(RUN_VARIABLE);
  const isTrusted =
    child.isNodeItself || (trustsAll(settings) && readVariable(env, INHERITED_VARIABLE) !== undefined);
  const ours = { ...inheritedBy(settings, child, isTrusted), [RUN_VARIABLE]: run };
  // Under `run`, `no_proxy` is kept out of this process's listing for axios's sake. Tools such as wget read no other.
  const hasLostCopy =
    run !== undefined && process.env.no_proxy && readVariable(env, 'no_proxy') === undefined;
  return hasLostCopy ? { ...ours, no_proxy: readVariable(env, 'NO_PROXY') } : ours;
}

/** The variables for `process.env` itself, which any program may inherit. */
export function inheritedByAll(settings: Config): Environment {
  return inheritedBy(settings, { env: process.env, isNodeItself: false, lines: [] }, trustsAll(settings));
}

/** Only an explicit `children: true` lets programs other than Node have the secrets among the options. */
function trustsAll(settings: Config): boolean {
  return attempt(() => settings.get('children')) === true;
}

function inheritedBy(settings: Config, { env, lines }: Child, isTrusted: boolean): Environment {
  const own = ownFields(settings.options());
  const isLeftOut = leavesOutPassword(env);
  const isKept = isTrusted && !isLeftOut && !namesOtherProxy(settings, env);
  const options = isKept ? own : withoutSecrets(own, isLeftOut ? {} : env);
  const losesLogin =
    isLeftOut || lacksParentsLogin || (hasLogin(own) && !hasLogin(options)) || typeof own.auth === 'function';

  // A Node child reads the user's file itself, and is told where it is if it would look in another home folder.
  const { file } = settings;
  const home = readVariable(env, process.platform === 'win32' ? 'USERPROFILE' : 'HOME');
  const findsFile = file && dirname(file) === home && !lines.some((line) => /HOME|USERPROFILE/.test(line));
  const variables = {
    ...leftOutVariables(settings, env),
    ...(file && !findsFile && { file }),
    ...(losesLogin && { [LOGIN_LEFT_OUT]: 'left out' }),
  };

  const all = Object.entries({ ...variables, ...env }).filter(([name]) => isSettingVariable(name));
  const unchanged = all.filter(([name]) => !outranksInherited(settings, name, env));
  const mayOutrank =
    Object.keys(own).length > 0 || unchanged.length < all.length || /_proxy=/i.test(lines.join());
  return serializeOptions(typeof own.proxy === 'function' ? { ...options, proxy: WITHHELD } : options, {
    variables: Object.keys(variables).length > 0 ? variables : undefined,
    unchanged: mayOutrank ? unchanged.map(([name, value]) => fingerprint(name, value)) : undefined,
  });
}

/** Whether a variable of the child's is to outrank what it inherits. */
function outranksInherited(settings: Config, name: string, env: Environment): boolean {
  if (Object.hasOwn(env, name) && env[name] !== rawVariable(name)) return true;
  // A function cannot be handed on, so the child's requests fail unless a variable names a proxy for them.
  if (typeof settings.options().proxy === 'function' && /(?<!no)_proxy$/i.test(name)) return true;
  if (!isSetByParent(name)) return false;
  // One that was set for this process goes on doing so, unless the program's own option has taken its place.
  const inForce = [...SCHEMES.map((scheme) => settings.proxyFor(scheme)), settings.noProxy()];
  return inForce.some((found) => found?.name.toUpperCase() === name.toUpperCase());
}

function hasLogin({ auth, authFile, proxy, httpProxy, httpsProxy }: Options): boolean {
  return Boolean(auth ?? authFile) || [proxy, httpProxy, httpsProxy].join().includes('@');
}

/** Whether the program has left a variable of ours that holds a password out. The options may hold the same one. */
function leavesOutPassword(env: Environment): boolean {
  const withLogin = PROXY_SOURCES.filter((name) => rawVariable(name)?.includes('@'));
  return [...variablesWhere(({ secret }) => secret === 'whole'), ...withLogin].some(
    (name) => rawVariable(name) && !readVariable(env, name),
  );
}

/** Whether the program gives its child a proxy, such as a sandbox's, for which its own login is not meant. */
function namesOtherProxy(settings: Config, env: Environment): boolean {
  return PROXY_SOURCES.some((name) => {
    const value = readVariable(env, name);
    const isOurs =
      value === rawVariable(name) || settings.proxySources().some((ours) => ours.value === value);
    return value && !isOurs;
  });
}

/** Our settings from variables, for a child whose own say nothing of a proxy, not even by an empty value. */
function leftOutVariables(settings: Config, env: Environment): Record<string, string> {
  const hasAny = (names: string[]): boolean => names.some((name) => readVariable(env, name) !== undefined);
  if (hasAny(PROXY_SOURCES)) return {};
  const handed: Record<string, string> = {};
  const add = (
    name: string,
    convert: (value: string) => unknown,
    found: Found<unknown> | undefined = variable(name),
  ): void => {
    const value = typeof found?.value === 'string' && convert(found.value);
    if (value) handed[name] = String(value);
  };
  const withoutUsers = (list: string): string => list.replace(/[^\s,;|]*@/g, '');

  for (const [, setting] of SETTING_ROWS)
    if (setting.variable && !setting.secret) add(setting.variable, (value) => valueForChild(setting, value));
  if (variable('PROXYWIDE_PROXY')?.value.toLowerCase() === 'npm') {
    // With no `HOME` or `npm_config_`, the child may not find npm's settings itself.
    for (const scheme of ['http', 'https'] as const)
      add(`${scheme}_proxy`, withoutLogins, settings.proxyFor(scheme));
    if (!hasAny(EXCEPTIONS)) add('no_proxy', withoutUsers, settings.noProxy());
    add('PROXYWIDE_CA', portableCa, settings.certificateSources()[0]);
  } else {
    for (const name of PROXY_SOURCES) add(name, withoutLogins);
    for (const name of hasAny(EXCEPTIONS) ? [] : EXCEPTIONS) add(name, withoutUsers);
    add('NODE_USE_ENV_PROXY', String);
  }
  return handed;
}

/** The options less their secrets. A value that the child has in a variable anyway is no secret from it. */
function withoutSecrets(options: Options, env: Environment): Options {
  const kept = SETTING_ROWS.map(([option, { secret }]) => {
    const value = options[option];
    if (!secret || !value || Object.values(env).includes(value as string)) return [option, value];
    const hasUrls = secret === 'logins' && typeof value !== 'function';
    return [option, hasUrls ? withoutLogins(String(value)) : undefined];
  });
  return Object.fromEntries(kept) as Options;
}

/** A proxy setting that leads the same way and holds no password. */
function withoutLogins(value: string): string {
  if (/^\w+$/.test(value)) return value;
  const setting = attempt(() => parseProxySetting(value, 'of the parent'));
  if (!setting) return WITHHELD;
  if (setting.kind === 'deny') return 'deny';
  if (setting.kind === 'routes') return setting.routes.map(routeWithoutLogins).join(', ');
  if (setting.kind === 'schemes')
    return [...setting.routes].map(([scheme, route]) => `${scheme}=${routeWithoutLogins(route)}`).join(';');
  const first =
    setting.kind === 'pac' ? `pac+${setting.url.replace(/^(https?:\/\/)[^/]*@/i, '$1')}` : 'system';
  return setting.fallback ? `${first}, ${withoutLogins(setting.fallback)}` : first;
}

function routeWithoutLogins(route: Route): string {
  return route.map(urlWithoutLogin).join(' > ') || 'direct';
}

function urlWithoutLogin(proxy: ProxyServer): string {
  const { label } = proxyServer(proxy.scheme, proxy);
  const { login } = proxy;
  // The login of the relay that `proxywide run` keeps is made for that run, and is nobody's password.
  const isToken = login?.password().startsWith(RELAY_PASSWORD_PREFIX);
  return login && isToken ? label.replace('://', () => `://${login.username}:${login.password()}@`) : label;
}
