import { getProxyForUrl } from 'proxy-from-env';
import { attempt } from '../common/attempt';
import { messageOf } from '../common/errors';
import { implicitBypass } from '../routing/bypass';
import { isDecided } from '../routing/decision';
import type { Router } from '../routing/router';
import { type Target, isSecure, originOf, sameAddress } from '../routing/target';
import { authority, canonicalHost } from '../settings/host';
import { describeUnknownVariables } from '../settings/known-variables';
import { NPM_HAS_NO_PROXY, NpmSettings } from '../settings/npm/npm-settings';
import type { ProxyServer } from '../settings/proxy-server';
import { parseProxyUrl } from '../settings/proxy-setting';
import type { Settings } from '../settings/settings';
import { NO_PROXY_VARIABLES, PROXY_VARIABLES, firstVariable, variable } from '../settings/variables';

/** Settings that are valid but probably not what was meant. No value is quoted: it may hold a password. */
export function findTraps(router: Router, target: Target): string[] {
  const { settings } = router;
  const traps = [...describeUnknownVariables(), ...npmNotes(settings), ...unusableSettings(settings)];
  const forHttp = settings.proxyFor('http');
  if (isSecure(target.scheme) && forHttp && !settings.proxyFor(target.scheme)) {
    traps.push(
      `Only ${forHttp.name} is set, and it does not cover ${target.scheme} URLs. Set HTTPS_PROXY too.`,
    );
  }
  for (const name of [...PROXY_VARIABLES, ...NO_PROXY_VARIABLES].filter(
    (each) => each === each.toLowerCase(),
  )) {
    const [lower, upper] = [variable(name), variable(name.toUpperCase())];
    if (lower && upper && lower.value !== upper.value) {
      traps.push(
        `${lower.name} and ${upper.name} disagree. ${lower.name} wins here, but not in every tool; make them equal.`,
      );
    }
  }
  const socks = PROXY_VARIABLES.map(variable).find((found) => found && /^socks/i.test(found.value));
  if (socks) {
    traps.push(
      `${socks.name} holds a SOCKS URL, on which corepack and other tools that read it by themselves fail. Move it to PROXYWIDE_PROXY for Node programs, and start others with "proxywide run".`,
    );
  }
  if (process.env.HTTP_PROXY && process.env.REQUEST_METHOD) {
    traps.push('HTTP_PROXY is ignored because REQUEST_METHOD is set, as under CGI. Use http_proxy.');
  }
  const rules = router.bypassRules();
  for (const entry of rules?.list.unreadable ?? []) {
    traps.push(
      `${rules?.name} entry "${entry}" cannot be read and is skipped. Write a host, an address or a range.`,
    );
  }
  return [...traps, ...otherToolsNotes(router, target)];
}

/** Says where the many tools that decide by `proxy-from-env` would take another route than ours. */
function otherToolsNotes(router: Router, target: Target): string[] {
  // Without a standard variable those tools see no proxy at all, and they always differ from us on loopback.
  if (!firstVariable(PROXY_VARIABLES) || target.scheme === 'tcp' || implicitBypass(target) === 'loopback')
    return [];
  const routing = router.routingFor(target);
  if (!isDecided(routing)) return [];
  const ours = routing.routes[0]?.[0];
  const value = getProxyForUrl(originOf(target));
  const theirs = value === '' ? undefined : readAsOneUrl(value);
  const start = `Tools built on proxy-from-env, such as proxy-agent, would send ${originOf(target)}`;
  const underRun = 'start them with "proxywide run"';
  if (value === '')
    return ours
      ? [`${start} direct. Check ${target.scheme.toUpperCase()}_PROXY and NO_PROXY, or ${underRun}.`]
      : [];
  if (!ours) return [`${start} to a proxy. Add ${target.host} itself to NO_PROXY, or ${underRun}.`];
  if (!theirs)
    return [
      `${start} nowhere, since they take a single proxy URL, with no quotes and a percent-encoded login. Set one, or ${underRun}.`,
    ];
  if (sameAddress(ours, theirs)) return [];
  return [
    `${start} to ${theirs.scheme}://${authority(theirs)}. Write our proxy's whole URL in their variable, or ${underRun}.`,
  ];
}

/** The proxy in a value, if a URL parser finds the same as we do. It takes a `#`, `/` or `?` for the end of a password. */
function readAsOneUrl(value: string): ProxyServer | undefined {
  return attempt(() => {
    const proxy = parseProxyUrl(value, 'of another tool');
    return canonicalHost(new URL(value).hostname) === proxy.host ? proxy : undefined;
  });
}

/** What `run` says when it has no proxy to offer. */
export function noProxyNotice(settings: Settings): string {
  const remedy = npmNotes(settings)[0] ?? 'Set HTTPS_PROXY and HTTP_PROXY, or PROXYWIDE_PROXY.';
  return `no proxy is set, so the command connects as it does alone. ${remedy}`;
}

/** With no proxy set: that npm has one, or that it was to be followed and has none. */
function npmNotes(settings: Settings): string[] {
  if (settings.proxySources().length > 0) return [];
  if (settings.followsNpm()) return [NPM_HAS_NO_PROXY];
  const [named] = new NpmSettings().proxies();
  return named ? [`npm has a proxy of its own (${named.name}). To follow it, set PROXYWIDE_PROXY=npm.`] : [];
}

/** The settings beside the route that cannot be used, and would fail a request. */
function unusableSettings(settings: Settings): string[] {
  const reads = [
    (): unknown => settings.headerLines(),
    (): unknown => settings.auth(),
    (): unknown => settings.certificates(),
    (): unknown => settings.timeout(),
  ];
  return reads.flatMap((read) => {
    try {
      read();
      return [];
    } catch (error) {
      return [messageOf(error)];
    }
  });
}
