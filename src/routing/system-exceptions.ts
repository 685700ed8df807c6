import { warnOnce } from '../common/events';
import type { SystemName } from '../settings/system/system-proxy';
import { BypassList, parseBypassEntry, splitBypassList } from './bypass';
import type { Target } from './target';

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
