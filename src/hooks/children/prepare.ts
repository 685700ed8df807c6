import { attempt } from '../../common/attempt';
import { warnOnce } from '../../common/events';
import { INHERITED_VARIABLE, LOGIN_LEFT_OUT, RUN_VARIABLE, serializeOptions } from '../../settings/inherited';
import type { Options } from '../../settings/options';
import { type ProxyServer, type Route, WITHHELD, proxyServer } from '../../settings/proxy-server';
import { parseProxySetting } from '../../settings/proxy-setting';
import type { Settings } from '../../settings/settings';
import { SETTING_ROWS, ownFields, valueForChild, variablesWhere } from '../../settings/table';
import {
  type Environment,
  NO_PROXY_VARIABLES,
  PROXY_SOURCES,
  STANDARD_VARIABLES,
  rawVariable,
  readVariable,
  variable,
} from '../../settings/variables';
import { ASSIGNS_PROXY, type Command, isNode, preloadCommand } from './command';

interface Prepared {
  readonly args: readonly string[];
  /** The variables that are to be different. `undefined` removes one. */
  readonly changes: Environment;
}

/** Decides what a child or worker gets. With no proxy in sight, it gets nothing that it would not inherit. */
export function prepareChild(parent: Parent, command: Command): Prepared {
  const { env } = command;
  const hasProxy =
    parent.settings.proxySources().length > 0 ||
    PROXY_SOURCES.some((name) => readVariable(env, name)) ||
    command.args.some((arg) => ASSIGNS_PROXY.test(arg));
  const isWanted = parent.handsOn && (hasProxy || rawVariable(RUN_VARIABLE) !== undefined);
  const { args, nodeOptions } = preloadCommand(command, parent.preload, isWanted);
  const variables = { ...(parent.handsOn && settingsFor(parent, env, isWanted)), NODE_OPTIONS: nodeOptions };
  if (parent.handsOn && isNode(command.file)) warnOfFunction(parent, env);
  const changes = Object.entries(variables).filter(([name, value]) => value !== readVariable(env, name));
  return { args, changes: Object.fromEntries(changes) };
}

function warnOfFunction({ settings }: Parent, env: Environment): void {
  const isSet = (name: string): boolean => (readVariable(env, name) ?? rawVariable(name)) !== undefined;
  const goesDirect = (scheme: 'http' | 'https'): boolean =>
    typeof settings.proxyFor(scheme)?.value === 'function' &&
    ![...STANDARD_VARIABLES[scheme], 'PROXYWIDE_PROXY', 'GLOBAL_AGENT_HTTP_PROXY'].some(isSet);
  if (!goesDirect('http') && !goesDirect('https')) return;
  warnOnce(
    'WARN_PROXY_CHILD',
    'A child or worker goes direct, since a function in the option "proxy" cannot be handed to it. ' +
      'Set PROXYWIDE_PROXY in its environment, or call bootstrap() in it.',
  );
}

const EXCEPTIONS = ['GLOBAL_AGENT_NO_PROXY', ...NO_PROXY_VARIABLES];

/** The variables of ours by which a child gets the settings that its environment does not give it. */
function settingsFor(parent: Parent, env: Environment, isWanted: boolean): Environment {
  const run = readVariable(env, RUN_VARIABLE) ?? rawVariable(RUN_VARIABLE);
  const ours = { ...inheritedFor(parent, env, isWanted), [RUN_VARIABLE]: run };
  // Under `run`, `no_proxy` is kept out of this process's listing for axios's sake. Tools such as wget read no other.
  const hasLostCopy =
    run !== undefined && process.env.no_proxy && readVariable(env, 'no_proxy') === undefined;
  return hasLostCopy ? { ...ours, no_proxy: readVariable(env, 'NO_PROXY') } : ours;
}

/** Passwords go only to a child whose environment has the variable already: its parent did not leave them out. */
function inheritedFor({ settings, written }: Parent, env: Environment, isWanted: boolean): Environment {
  const given = readVariable(env, INHERITED_VARIABLE);
  if (given === undefined && !isWanted) return serializeOptions({});
  if (given !== undefined && !written.has(given) && given !== rawVariable(INHERITED_VARIABLE)) return {};
  const isTrusted = given !== undefined && !leavesOutPassword(env);
  const options = isTrusted ? settings.options() : withoutPasswords(settings.options());
  const variables = leftOutVariables(settings, env);
  const hasOptions = Object.keys(settings.options()).length > 0;
  const losesLogin = !isTrusted && hasLogin(settings) && (hasOptions || leavesOutPassword(env));
  return serializeOptions(options, {
    variables: losesLogin ? { ...variables, [LOGIN_LEFT_OUT]: 'left out' } : variables,
  });
}

function hasLogin(settings: Settings): boolean {
  const isInUrl = settings
    .proxySources()
    .some(({ value }) => typeof value === 'string' && value.includes('@'));
  return isInUrl || attempt(() => settings.auth()) !== undefined;
}

/** Whether a variable of ours that holds a password is missing. The options may hold the same one. */
function leavesOutPassword(env: Environment): boolean {
  const withLogin = PROXY_SOURCES.filter((name) => rawVariable(name)?.includes('@'));
  return [...variablesWhere(({ secret }) => secret === 'whole'), ...withLogin].some(
    (name) => rawVariable(name) && !readVariable(env, name),
  );
}

/** Our settings from variables, for a child whose own say nothing of a proxy, not even by an empty value. */
function leftOutVariables(settings: Settings, env: Environment): Record<string, string> | undefined {
  const hasAny = (names: string[]): boolean => names.some((name) => readVariable(env, name) !== undefined);
  if (hasAny(PROXY_SOURCES)) return undefined;
  const followsNpm = variable('PROXYWIDE_PROXY')?.value.toLowerCase() === 'npm';
  const valueOf = followsNpm ? resolvedVariables(settings) : (name: string) => variable(name)?.value;
  const read = (names: string[], convert: (value: string) => unknown): [string, string][] =>
    names.flatMap((name) => {
      const value = valueOf(name);
      const converted = value && convert(value);
      return converted ? [[name, String(converted)]] : [];
    });
  const entries = [
    ...read(PROXY_SOURCES, withoutLogins),
    ...(hasAny(EXCEPTIONS) ? [] : read(EXCEPTIONS, (list) => list.replace(/[^\s,;|]*@/g, ''))),
    ...SETTING_ROWS.flatMap(([, setting]) =>
      setting.variable && !setting.secret
        ? read([setting.variable], (value) => valueForChild(setting, value))
        : [],
    ),
  ];
  return entries.length === 0 ? undefined : Object.fromEntries(entries);
}

/** npm's settings as standard variables. The child, with no `HOME` or `npm_config_`, may not find them itself. */
function resolvedVariables(settings: Settings): (name: string) => string | undefined {
  const resolved = new Map<string, unknown>([
    ['http_proxy', settings.proxyFor('http')?.value],
    ['https_proxy', settings.proxyFor('https')?.value],
    ['no_proxy', settings.noProxy()?.value],
    ['PROXYWIDE_CA', settings.certificateSources()[0]?.value],
  ]);
  return (name) => {
    const value = resolved.has(name) || /_PROXY$/i.test(name) ? resolved.get(name) : variable(name)?.value;
    return typeof value === 'string' ? value : undefined;
  };
}

function withoutPasswords(options: Options): Options {
  const given = ownFields(options);
  const kept = SETTING_ROWS.map(([option, { secret }]) => {
    const value = given[option];
    if (!secret) return [option, value];
    const hasUrls = secret === 'logins' && value && typeof value !== 'function';
    return [option, hasUrls ? withoutLogins(String(value)) : undefined];
  });
  return Object.fromEntries(kept) as Options;
}

/** A proxy setting that leads the same way and holds no password. */
function withoutLogins(value: string): string {
  if (/^\w+$/.test(value)) return value;
  try {
    const setting = parseProxySetting(value, 'of the parent');
    switch (setting.kind) {
      case 'routes':
        return setting.routes.map(routeWithoutLogins).join(', ');
      case 'schemes':
        return [...setting.routes]
          .map(([scheme, route]) => `${scheme}=${routeWithoutLogins(route)}`)
          .join(';');
      case 'deny':
        return 'deny';
      default: {
        const first =
          setting.kind === 'pac' ? `pac+${setting.url.replace(/^(https?:\/\/)[^/]*@/i, '$1')}` : 'system';
        return setting.fallback ? `${first}, ${withoutLogins(setting.fallback)}` : first;
      }
    }
  } catch {
    return WITHHELD;
  }
}

function routeWithoutLogins(route: Route): string {
  return route.map(urlWithoutLogin).join(' > ') || 'direct';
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

/** What a process has to hand to its children and workers. */
export interface Parent {
  /** The path of `register.js`. Empty in a bundle. */
  readonly preload: string;
  /** Node loaded us by `--require`, which it repeats in workers by itself. */
  readonly preloaded: boolean;
  /** The `NODE_OPTIONS` that this process was started with, which Node repeats in workers too. */
  readonly nodeOptions: string | undefined;
  /** Children are to get the preload and the settings. If not, they are only kept from failing to start. */
  readonly handsOn: boolean;
  readonly settings: Settings;
  /** Every value that this process has given `PROXYWIDE_INHERITED`. A copy of `process.env` may hold an old one. */
  readonly written: Set<string>;
}
