import { attempt } from '../../common/errors';
import type { Router } from '../../routing/router';
import { type ProxyServer, authority, speaksHttp } from '../../settings/host';
import { RUN_VARIABLE, serializeOptions } from '../../settings/inherited';
import { parseProxySetting } from '../../settings/proxy-setting';
import type { RunContext } from '../../settings/run-context';
import { SETTING_ROWS, variablesWhere } from '../../settings/table';
import {
  EXCEPTIONS,
  type Environment,
  PROXY_SOURCES,
  STANDARD_VARIABLES,
  type Scheme,
  canonicalName,
  firstVariable,
  rawVariable,
  withVariables,
} from '../../settings/variables';

/** The settings that the relay applies. The command does not get them, and so none of the real passwords. */
const SECRETS = variablesWhere(({ secret }) => secret);
const APPLIED = [...SECRETS, ...PROXY_SOURCES, ...EXCEPTIONS, RUN_VARIABLE].map(canonicalName);

/** Longer bypass rules would not fit in a variable. The relay applies them, and Node programs get them as an option. */
const MAX_RULES_LENGTH = 12_000;

const LOOPBACK = ['localhost', '127.0.0.1', '::1'];

/** The command's environment: ours, with the relay in place of every proxy setting. */
export function relayedEnvironment(
  router: Router,
  relay: URL | undefined,
  files: Omit<RunContext, 'proxies'>,
): Environment {
  const context: RunContext = { proxies: namedProxies(router), ...files };
  if (!relay) return withVariables(process.env, { [RUN_VARIABLE]: JSON.stringify(context) });

  const kept = Object.entries(process.env).filter(([name]) => !APPLIED.includes(canonicalName(name.trim())));
  const otherTools = kept.filter(
    ([name, value]) => value && /(^|_)proxy$/i.test(name) && !/no_?proxy$/i.test(name),
  );
  const redirected = otherTools.flatMap(([name, value = '']) => {
    const proxy = firstProxies(value)[0];
    const isOurs = proxy !== undefined && router.proxyAt(proxy) !== undefined;
    return isOurs
      ? [[name, relayUrl(relay, schemeServedBy(router, proxy), !speaksHttp(proxy))] as const]
      : [];
  });
  // `trace` clears `no_proxy` and applies it in the relay, so that direct hosts are listed too. It cannot if a tool
  // has another proxy, which would then get those hosts.
  const sendsAllToRelay = files.trace !== undefined && redirected.length === otherTools.length;
  const rules = [bypassRules(router), router.proxiesLoopback() ? '<-loopback>' : ''].join();
  const variable = exceptions(router, sendsAllToRelay);
  const bypass = rules.length > MAX_RULES_LENGTH ? undefined : { rules, variable };
  const proxies = proxyVariables(router, relay, files.trace !== undefined);
  return withVariables(Object.fromEntries(kept), {
    ...inBothCases(proxies),
    // curl and Python read the lower case first, so that ours would hide a script's `NO_PROXY`.
    ...(bypassRules(router) ? inBothCases({ no_proxy: variable }) : { NO_PROXY: variable || undefined }),
    ...Object.fromEntries(redirected),
    // For a Node whose `NODE_OPTIONS` a Makefile has replaced. With no proxy for https, it would take that for http.
    ...(proxies.https_proxy && { NODE_USE_ENV_PROXY: rawVariable('NODE_USE_ENV_PROXY') || '1' }),
    [RUN_VARIABLE]: JSON.stringify({ ...context, bypass }),
    ...optionsForNode(router, bypass ? undefined : rules),
  });
}

/** The user name tells the relay which scheme's variable its client has read. */
function relayUrl({ password, host }: URL, scheme: Scheme, overSocks = false): string {
  return `${overSocks ? 'socks5h' : 'http'}://${scheme}:${password}@${host}`;
}

/** A scheme with no proxy gets no variable, so that a tool falls back on another as it does alone. */
function proxyVariables({ settings }: Router, relay: URL, isTraced: boolean): Environment {
  const urlFor = (scheme: Scheme, overSocks?: boolean): string | undefined =>
    settings.proxyFor(scheme) || (isTraced && scheme !== 'tcp')
      ? relayUrl(relay, scheme, overSocks)
      : undefined;
  const isSocks = (value: unknown): boolean => firstProxies(value).some((proxy) => !speaksHttp(proxy));
  const speaksFtpItself =
    isSocks(settings.proxyFor('tcp')?.value) && !firstVariable(['ftp_proxy', 'FTP_PROXY']);
  return {
    http_proxy: urlFor('http'),
    https_proxy: urlFor('https'),
    ws_proxy: urlFor('ws'),
    wss_proxy: urlFor('wss'),
    // Some tools take only SOCKS here, and over SOCKS curl speaks FTP itself.
    all_proxy: urlFor('tcp', isSocks(firstVariable(STANDARD_VARIABLES.tcp)?.value)),
    ftp_proxy: speaksFtpItself ? urlFor('tcp', true) : undefined,
  };
}

function inBothCases(variables: Environment): Environment {
  const set = Object.entries(variables).filter(([, value]) => value);
  const names = (name: string): string[] => [...new Set([name, name.toUpperCase()].map(canonicalName))];
  return Object.fromEntries(set.flatMap(([name, value]) => names(name).map((each) => [each, value])));
}

/** The proxies that a value names as first hops; none for PAC, `system` or a value that cannot be read. */
function firstProxies(value: unknown): ProxyServer[] {
  const setting = attempt(() => parseProxySetting(value as string, 'of another tool'));
  return setting?.kind === 'routes' ? setting.routes.flatMap((route) => route.slice(0, 1)) : [];
}

function namedProxies({ settings }: Router): string[] {
  const proxies = settings.proxySources().flatMap(({ value }) => firstProxies(value));
  return [...new Set(proxies.map((proxy) => `${proxy.scheme}://${authority(proxy)}`))];
}

/** A scheme whose setting names this proxy. */
function schemeServedBy({ settings }: Router, proxy: ProxyServer): Scheme {
  const serves = (scheme: Scheme): boolean =>
    firstProxies(settings.proxyFor(scheme)?.value).some((other) => authority(other) === authority(proxy));
  return (['https', 'http', 'tcp'] as const).find(serves) ?? 'https';
}

/** The bypass rules, unless they are global-agent's, which mean something else to everyone but the relay. */
function bypassRules({ settings }: Router): string {
  const rules = settings.noProxy();
  return rules?.globalAgent ? '' : (rules?.value ?? '');
}

/**
 * The command's `no_proxy`. The relay applies the rules to all that reaches it; they are here for a tool whose
 * own configuration names a proxy, as git's may. The dot keeps wget and Python from taking `notcorp` for `corp`.
 */
function exceptions(router: Router, sendsAllToRelay: boolean): string {
  const rules = bypassRules(router);
  const written = sendsAllToRelay || rules.length > MAX_RULES_LENGTH ? [] : rules.split(/[\s,;|"']+/);
  const entries = written
    .filter((entry) => /^[^<]/.test(entry))
    .map((entry) =>
      /^(?!localhost$)[\w-][\w.-]*$/.test(entry) && /[a-z]/i.test(entry) ? `.${entry}` : entry,
    );
  if (entries.includes('*')) return '*';
  return [...new Set([...(router.proxiesLoopback() ? [] : LOOPBACK), ...entries])].join(',');
}

/** The options that are no secret, for the Node programs of the command. */
function optionsForNode(router: Router, noProxy: string | undefined): Environment {
  const options = router.settings.options();
  const notSecret = SETTING_ROWS.flatMap(([option, { secret }]) =>
    secret ? [] : [[option, options[option]]],
  );
  const sockets = router.settings.proxySources().length > 0 ? options.sockets : 'direct';
  return serializeOptions({ ...Object.fromEntries(notSecret), noProxy, sockets });
}
