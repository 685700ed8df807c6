import { isLocalShortage, messageOf } from '../common/errors';
import { warnOnce } from '../common/events';
import type { ProxyServer } from '../settings/proxy-server';
import { parsePacUrl } from '../settings/proxy-setting';
import type { Config } from '../settings/config';
import { readDesktop } from '../settings/system/linux';
import { readMacos } from '../settings/system/macos';
import {
  SYSTEM_SETTING,
  type SystemName,
  type SystemProxy,
  hasManualProxy,
} from '../settings/system/system-proxy';
import { readWindows } from '../settings/system/windows';
import { decodeFile } from '../settings/text-file';
import { PROXY_VARIABLES, type Scheme, firstVariable, rawVariable } from '../settings/variables';
import { BypassList, parseBypassEntry, splitBypassList } from './bypass';
import { type Decision, type Resolver, type Routing, decide, direct, isDecided } from './decision';
import { download } from './pac/download';
import { Refreshed } from './refreshed';
import type { Target } from './target';

const LIFETIME_MS = 60_000;

/** Makes the routing of the PAC script at a URL. */
type ScriptRouting = (url: string, reason: string, isDiscovered: boolean) => Routing;

interface Compiled {
  readonly fingerprint: string;
  /** The URL of the PAC script in use. */
  readonly script: string | undefined;
  routingFor(target: Target): Routing;
}

/** Routes by the operating system's proxy settings. */
export class SystemResolver implements Resolver {
  readonly #name: string;
  readonly #reason: string;
  readonly #settings: () => Config;
  readonly #scriptAt: ScriptRouting;
  /** It serves where a script was to be discovered and is not found. */
  readonly #fallback: Routing | undefined;
  readonly #compiled = new Refreshed<Compiled>(async (previous) => ({
    value: await this.#load(previous),
    lifetimeMs: LIFETIME_MS,
  }));

  constructor(name: string, settings: () => Config, scriptAt: ScriptRouting, fallback?: Routing) {
    this.#fallback = fallback;
    this.#scriptAt = scriptAt;
    this.#name = name;
    this.#reason = `${name}: system settings`;
    this.#settings = settings;
  }

  get key(): string {
    return this.#compiled.key;
  }

  async resolve(target: Target): Promise<Decision> {
    const routing = (await this.#compiled.get()).routingFor(target);
    return isDecided(routing) ? routing : routing.resolve(target);
  }

  /** Reads the settings. A script that was found stays until they change; a missing one is looked for again. */
  async #load(previous: Compiled | undefined): Promise<Compiled> {
    const system = await readSystemProxy();
    const logins = [system.http, system.https, system.socks].map((proxy) => proxy?.login?.basic());
    const fingerprint = JSON.stringify([system, logins]);
    const same = previous?.fingerprint === fingerprint ? previous : undefined;
    const script = same?.script ?? (await chooseScript(system, this.#settings));
    if (same && same.script === script) return same;
    if (script === undefined) return { fingerprint, script, routingFor: this.#manual(system) };
    const routing = this.#scriptAt(script, this.#reason, script === WPAD_URL && system.pac !== WPAD_URL);
    return { fingerprint, script, routingFor: () => routing };
  }

  #manual(system: SystemProxy): Compiled['routingFor'] {
    const fallback = system.discover && !hasManualProxy(system) && this.#fallback;
    if (fallback) return () => fallback;
    if (!hasManualProxy(system)) this.#warnOfDirect(system);
    const { http, https, socks, reversed } = system;
    const through = (proxy: ProxyServer | undefined): Decision =>
      proxy ? decide([[proxy]], this.#reason) : direct(`${this.#reason} name no proxy`);
    // As in a browser, a WebSocket takes any proxy that there is.
    const decisions: Record<Scheme, Decision> = {
      http: through(http ?? socks),
      https: through(https ?? socks),
      ws: through(http ?? socks ?? https),
      wss: through(https ?? socks ?? http),
      tcp: through(socks ?? https),
    };
    const exceptions = new SystemExceptions(system.system, system.bypass);
    return (target) => {
      const entry = exceptions.match(target);
      if (reversed)
        return entry
          ? decisions[target.scheme]
          : direct(`${this.#reason} use the proxy for other hosts only`);
      return entry ? direct(`${this.#reason}, exception "${entry}"`) : decisions[target.scheme];
    };
  }

  #warnOfDirect({ system, discover }: SystemProxy): void {
    const outranked = firstVariable(PROXY_VARIABLES);
    if (discover)
      warnOnce(
        'WARN_PROXY_DIRECT',
        `${system} is set to discover its proxy, but http://wpad/wpad.dat gave no script, so requests go direct. ` +
          `If DHCP names one on this network, put its URL in ${this.#name}.`,
      );
    if (outranked && !/^system$/i.test(outranked.value))
      warnOnce(
        'WARN_PROXY_DIRECT',
        `The system settings name no proxy, so requests go direct. To use ${outranked.name}, unset ${this.#name}.`,
      );
  }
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
  const cause = hasManualProxy(system)
    ? await whyUnavailable(url, SCRIPT_WAIT_MS.named, settings)
    : undefined;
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
    return decodeFile(value, 'windows-1252').includes('FindProxyForURL')
      ? undefined
      : 'Its URL leads to no script.';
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

/** What an exception means to each system. `host` is the entry without its scheme, and `isName` false for a range or glob. */
type Dialect = (host: string, isName: boolean, scheme: string | undefined) => Meaning;

/** "Proxy bypass rules" in Chromium's net/docs/proxy.md, by which it reads these two systems. */
const asChromium: Dialect = (host, _, scheme) => ({ patterns: [host.replace(/^\./, '*.')], scheme });

const DIALECTS: Readonly<Record<SystemName, Dialect>> = {
  Windows: asChromium,
  macOS: asChromium,
  // `ignore-hosts` of GLib's GSimpleProxyResolver.
  GNOME: (host, isName) => ({ patterns: [isName ? host.replace(/^(\*?\.)?/, '.') : host] }),
  // `revmatch` in KIO compares the end of the host's name, wherever its dots are.
  KDE: (host, isName, scheme) => {
    if (!isName || scheme !== undefined || /^[*.]/.test(host))
      return { patterns: [host.replace(/^\./, '*.')] };
    return { patterns: [`.${host}`, `*${host}`] };
  },
};

/** The exceptions in a system's settings, read as that system reads them. */
export class SystemExceptions {
  readonly #groups: { scheme: string | undefined; list: BypassList; written: Map<string, string> }[];

  constructor(system: SystemName, entries: readonly string[]) {
    const byScheme = new Map<string | undefined, Map<string, string>>();
    for (const text of splitBypassList(entries.join(','))) {
      const { patterns, scheme } = meaningOf(text, system);
      const written = byScheme.get(scheme) ?? new Map<string, string>();
      for (const pattern of patterns) written.set(pattern, text);
      byScheme.set(scheme, written);
    }
    this.#groups = [...byScheme].map(([scheme, written]) => ({
      scheme,
      written,
      list: new BypassList([...written.keys()].join(','), true),
    }));
  }

  /** The entry that covers a target, as it was written. */
  match(target: Target): string | undefined {
    for (const { scheme, list, written } of this.#groups) {
      const pattern = scheme === undefined || scheme === target.scheme ? list.match(target) : undefined;
      if (pattern !== undefined) return written.get(pattern);
    }
    return undefined;
  }
}

function meaningOf(text: string, system: SystemName): Meaning {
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
  return DIALECTS[system](host, entry.form === 'name', scheme === '*' ? undefined : scheme);
}
