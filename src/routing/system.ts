import { isLocalShortage, messageOf } from '../common/errors';
import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import type { Config } from '../settings/config';
import type { ProxyServer } from '../settings/host';
import { parsePacUrl } from '../settings/proxy-setting';
import { readDesktop } from '../settings/system/linux';
import { readMacos } from '../settings/system/macos';
import { SYSTEM_SETTING, type SystemProxy } from '../settings/system/system-proxy';
import { readWindows } from '../settings/system/windows';
import { ownFields } from '../settings/table';
import { decodeFile } from '../settings/text-file';
import { PROXY_VARIABLES, type Scheme, firstVariable, rawVariable } from '../settings/variables';
import { BypassList, parseBypassEntry, splitBypassList } from './bypass';
import { type Decision, type Resolver, type Routing, decide, direct } from './decision';
import { download } from './pac/download';
import { RefreshedResolver, type Version } from './refreshed';
import type { Target } from './target';

const loadPac = lazy(() => require('./pac/resolver') as typeof import('./pac/resolver'));

const LIFETIME_MS = 60_000;

interface Compiled extends Version {
  readonly fingerprint: string;
  /** The URL of the PAC script in use. */
  readonly script: string | undefined;
}

/** Routes by the system's proxy settings. `fallback` serves where a script was to be discovered and is not found. */
export function systemResolver(name: string, settings: () => Config, fallback?: Routing): Resolver {
  const reason = `${name}: system settings`;

  function compile(system: SystemProxy, script: string | undefined): Version['routingFor'] {
    if (script !== undefined) {
      const isDiscovered = script === WPAD_URL && system.pac !== WPAD_URL;
      const routing = loadPac().pacResolver(script, reason, settings, fallback, isDiscovered);
      return () => routing;
    }
    if (!hasManualProxy(system)) {
      if (system.discover && fallback) return () => fallback;
      warnOfDirect(system, name);
    }
    return byManualProxies(system, reason);
  }

  return new RefreshedResolver<Compiled>(async (previous) => {
    const system = await readSystemProxy();
    const logins = [system.http, system.https, system.socks].map((proxy) => proxy?.login?.basic());
    const fingerprint = JSON.stringify([system, logins]);
    const same = previous?.fingerprint === fingerprint ? previous : undefined;
    // A script that was found stays until the settings change. A missing one is looked for again.
    const script = same?.script ?? (await chooseScript(system, settings));
    if (same && same.script === script) return { value: same, lifetimeMs: LIFETIME_MS };
    return { value: { fingerprint, script, routingFor: compile(system, script) }, lifetimeMs: LIFETIME_MS };
  });
}

function hasManualProxy({ http, https, socks }: SystemProxy): boolean {
  return (http ?? https ?? socks) !== undefined;
}

function byManualProxies(system: SystemProxy, reason: string): (target: Target) => Decision {
  const { http, https, socks, reversed } = system;
  const through = (proxy: ProxyServer | undefined): Decision =>
    proxy ? decide([[proxy]], reason) : direct(`${reason} name no proxy`);
  // As in a browser, a WebSocket takes any proxy that there is.
  const decisions: Record<Scheme, Decision> = {
    http: through(http ?? socks),
    https: through(https ?? socks),
    ws: through(http ?? socks ?? https),
    wss: through(https ?? socks ?? http),
    tcp: through(socks ?? https),
  };
  const exceptionFor = systemExceptions(system);
  return (target) => {
    const entry = exceptionFor(target);
    if (reversed && !entry) return direct(`${reason} use the proxy for other hosts only`);
    if (!reversed && entry) return direct(`${reason}, exception "${entry}"`);
    return decisions[target.scheme];
  };
}

function warnOfDirect({ system, discover }: SystemProxy, name: string): void {
  const outranked = firstVariable(PROXY_VARIABLES);
  if (discover)
    warnOnce(
      'WARN_PROXY_DIRECT',
      `${system} is set to discover its proxy, but http://wpad/wpad.dat gave no script, so requests go direct. ` +
        `If DHCP names one on this network, put its URL in ${name}.`,
    );
  if (outranked && !/^system$/i.test(outranked.value))
    warnOnce(
      'WARN_PROXY_DIRECT',
      `The system settings name no proxy, so requests go direct. To use ${outranked.name}, unset ${name}.`,
    );
}

function readSystemProxy(): Promise<SystemProxy> {
  if (process.platform === 'win32') return readWindows();
  // WSL sets it from the settings of Windows, with `autoProxy`.
  const pac = rawVariable('WSL_PAC_URL');
  if (pac) return Promise.resolve({ system: 'Windows', pac, bypass: [] });
  return process.platform === 'darwin' ? readMacos() : readDesktop();
}

const WPAD_URL = 'http://wpad/wpad.dat';
/** How long to wait for a script before the next setting is tried. Most networks have none to discover. */
const SCRIPT_WAIT_MS = { discovered: 3000, named: 10_000 };

/**
 * The URL of the PAC script that holds, if one does. As in a browser, a discovered script comes first, then the
 * named one, then the manual proxies. With none of those to turn to, a named script is used even if it is down.
 */
async function chooseScript(system: SystemProxy, settings: () => Config): Promise<string | undefined> {
  if (system.discover && (await whyUnavailable(WPAD_URL, SCRIPT_WAIT_MS.discovered, settings)) === undefined)
    return WPAD_URL;
  if (system.pac === undefined) return undefined;
  const url = parsePacUrl(system.pac, SYSTEM_SETTING);
  if (!hasManualProxy(system)) return url;
  const cause = await whyUnavailable(url, SCRIPT_WAIT_MS.named, settings);
  if (cause === undefined) return url;
  warnOnce(
    'WARN_PROXY_PAC',
    `The manual proxy of ${system.system} is used in place of its PAC script. ${cause}`,
  );
  return undefined;
}

/** Why no script can be had at a URL. Undefined if one can. */
async function whyUnavailable(
  url: string,
  limitMs: number,
  settings: () => Config,
): Promise<string | undefined> {
  try {
    const { value } = await download(url, settings(), limitMs);
    const isScript = decodeFile(value, 'windows-1252').includes('FindProxyForURL');
    return isScript ? undefined : 'Its URL leads to no script.';
  } catch (error) {
    if (isLocalShortage(error)) throw error;
    return messageOf(error);
  }
}

/** An exception in our own terms: `name` is that host alone, `*.name` its subdomains, and `.name` both. */
interface Meaning {
  readonly patterns: readonly string[];
  /** It holds for this scheme alone. */
  readonly scheme?: string;
}

/** Reads a system's exceptions as that system does. Returns a search for the entry that covers a target, as it was written. */
export function systemExceptions({ system, bypass }: SystemProxy): (target: Target) => string | undefined {
  const all = splitBypassList(bypass.join(',')).map((text) => ({ text, ...meaningOf(text, system) }));
  const lists: Partial<Record<Scheme, BypassList>> = ownFields({});
  return (target) => {
    const entries = all.filter(({ scheme }) => scheme === undefined || scheme === target.scheme);
    const list = (lists[target.scheme] ??= new BypassList(
      entries.flatMap(({ patterns }) => patterns).join(),
      true,
    ));
    const pattern = list.match(target);
    return pattern && entries.find(({ patterns }) => patterns.includes(pattern))?.text;
  };
}

function meaningOf(text: string, system: SystemProxy['system']): Meaning {
  const [, scheme, rest = ''] = /^(?:([a-z][a-z0-9+.-]*|\*):\/\/)?(.*)$/s.exec(text.toLowerCase()) ?? [];
  const entry = parseBypassEntry(text, true);
  if (rest === '<-loopback>')
    warnOnce(
      'WARN_PROXY_SETTING',
      `Loopback goes direct, despite <-loopback> in the ${system} proxy settings. Put it in NO_PROXY too.`,
    );
  else if (!entry)
    warnOnce(
      'WARN_PROXY_SETTING',
      `The ${system} proxy exception "${text}" cannot be read and was skipped. Write a host, an address or a range.`,
    );
  if (!entry) return { patterns: [] };
  const host = entry.form === 'range' && /\/\d+\]?$/.test(rest) ? rest : rest.replace(/^.*@|[/?#].*/gs, '');
  const isName = entry.form === 'name';
  const onlyFor = scheme === '*' ? undefined : scheme;
  // `ignore-hosts` of GLib's GSimpleProxyResolver.
  if (system === 'GNOME') return { patterns: [isName ? host.replace(/^(\*?\.)?/, '.') : host] };
  // `revmatch` in KIO compares the end of the host's name, wherever its dots are.
  if (system === 'KDE' && isName && !onlyFor && !/^[*.]/.test(host))
    return { patterns: [`.${host}`, `*${host}`] };
  // For Windows and macOS this follows "Proxy bypass rules" in Chromium's net/docs/proxy.md.
  return { patterns: [host.replace(/^\./, '*.')], scheme: system === 'KDE' ? undefined : onlyFor };
}
