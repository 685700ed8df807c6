import { getProxyForUrl } from 'proxy-from-env';
import { attempt, codeOf, messageOf } from '../common/errors';
import { explainWith } from '../routing/explain';
import type { Router } from '../routing/router';
import { type Target, isSecure, originOf, targetOfUrl } from '../routing/target';
import type { Config } from '../settings/config';
import { canonicalHost } from '../settings/host';
import { NPM_HAS_NO_PROXY, NpmSettings } from '../settings/npm/npm-settings';
import { parseProxyUrl } from '../settings/proxy-setting';
import { describeUnknownVariables } from '../settings/validate';
import { NO_PROXY_VARIABLES, PROXY_VARIABLES, variable } from '../settings/variables';
import { UsageError, complain, paint, parseUrlArgument, print, printJson, shownUrl } from './output';

export async function explain(router: Router, args: string[], json: boolean): Promise<number> {
  if (args.length === 0) throw new UsageError('explain needs a URL');
  const results: object[] = [];
  const said = new Set<string>();
  let exitCode = 0;
  for (const url of args.map(parseUrlArgument)) {
    if (!json) print(paint('bold', shownUrl(url)));
    try {
      const { routes, reason } = await explainWith(router, url);
      results.push({ routes, reason });
      if (!json) print(`  route:  ${paint('green', routes.join(', '))}\n  reason: ${reason}`);
    } catch (error) {
      exitCode = 1;
      results.push({ error: { code: codeOf(error), message: messageOf(error) } });
      if (!json) print(`  ${paint('red', 'error:')}  ${codeOf(error)}: ${messageOf(error)}`);
    }
    for (const trap of findTraps(router, targetOfUrl(url)).filter((text) => !said.has(text))) {
      said.add(trap);
      if (json) complain(trap);
      else print(`  ${paint('yellow', 'note:')}   ${trap}`);
    }
  }
  if (json) printJson(results.length === 1 ? results[0] : results);
  return exitCode;
}

/** Settings that are valid but probably not what was meant. No value is quoted: it may hold a password. */
export function findTraps(router: Router, target: Target): string[] {
  const { settings } = router;
  const traps = [...describeUnknownVariables(), ...npmNotes(settings), ...unusableSettings(settings)];
  const forHttp = settings.proxyFor('http');
  if (isSecure(target.scheme) && forHttp && !settings.proxyFor(target.scheme))
    traps.push(
      `Only ${forHttp.name} is set, and it does not cover ${target.scheme} URLs. Set HTTPS_PROXY too.`,
    );
  for (const name of [...PROXY_VARIABLES, ...NO_PROXY_VARIABLES]) {
    const [lower, upper] = [process.env[name], process.env[name.toUpperCase()]];
    if (lower && upper && lower !== upper)
      traps.push(
        `${name} and ${name.toUpperCase()} disagree. ${name} wins here, but not in every tool; make them equal.`,
      );
  }
  if (process.env.HTTP_PROXY && process.env.REQUEST_METHOD)
    traps.push('HTTP_PROXY is ignored because REQUEST_METHOD is set, as under CGI. Use http_proxy.');
  const rules = router.bypassRules();
  for (const entry of rules?.list.unreadable ?? [])
    traps.push(
      `${rules?.name} entry "${entry}" cannot be read and is skipped. Write a host, an address or a range.`,
    );
  return [...traps, ...otherToolsNotes(settings, target)];
}

/** Says if the standard variable in force holds what the tools that read it by themselves do not take. */
function otherToolsNotes(settings: Config, target: Target): string[] {
  const name = settings.proxyFor(target.scheme)?.name ?? '';
  if (!PROXY_VARIABLES.includes(name)) return [];
  const value = process.env[name] ?? '';
  if (isPlainUrl(value)) return [];
  // Many tools decide by proxy-from-env, which takes a proxy without a scheme to have the target's.
  const theirs = getProxyForUrl(originOf(target));
  const guess = theirs === `https://${value}` && isPlainUrl(theirs) ? 'speak TLS to the proxy' : 'misread it';
  // PROXYWIDE_PROXY would outrank the other variables, and so change their routes.
  const isAlone = PROXY_VARIABLES.every((other) =>
    [undefined, variable(name)?.value].includes(variable(other)?.value),
  );
  let remedy = 'Start them with "proxywide run"';
  if (attempt(() => parseProxyUrl(variable(name)?.value ?? '', name))?.scheme.startsWith('http'))
    remedy = 'Write it with its scheme, no quotes and a percent-encoded login';
  else if (isAlone)
    remedy = 'Move it to PROXYWIDE_PROXY, and start programs other than Node with "proxywide run"';
  return [
    `${name} is no plain http:// URL, so tools that read it by themselves, such as corepack, may fail or ${guess}. ${remedy}.`,
  ];
}

/** Whether a URL parser finds the same HTTP proxy in a value as we do. It takes a `#`, `/` or `?` for the end of a password. */
function isPlainUrl(value: string): boolean {
  if (!/^https?:\/\/\S+$/i.test(value) || !URL.canParse(value)) return false;
  return (
    canonicalHost(new URL(value).hostname) === attempt(() => parseProxyUrl(value, 'of another tool'))?.host
  );
}

/** What `run` says when it has no proxy to offer. */
export function noProxyNotice(settings: Config): string {
  const remedy = npmNotes(settings)[0] ?? 'Set HTTPS_PROXY and HTTP_PROXY, or PROXYWIDE_PROXY.';
  return `no proxy is set, so the command connects as it does alone. ${remedy}`;
}

/** With no proxy set: that npm has one, or that it was to be followed and has none. */
function npmNotes(settings: Config): string[] {
  if (settings.proxySources().length > 0) return [];
  if (settings.followsNpm()) return [NPM_HAS_NO_PROXY];
  const [named] = new NpmSettings().proxies();
  return named ? [`npm has a proxy of its own (${named.name}). To follow it, set PROXYWIDE_PROXY=npm.`] : [];
}

/** The settings beside the route that cannot be used, and would fail a request. */
function unusableSettings(settings: Config): string[] {
  return (['headerLines', 'auth', 'certificates', 'timeout'] as const).flatMap((read) => {
    try {
      settings[read]();
      return [];
    } catch (error) {
      return [messageOf(error)];
    }
  });
}
