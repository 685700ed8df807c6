import { BoundedMap } from '../common/bounded-map';
import { type Address, canonicalHost } from '../settings/host';
import { type BypassEntry, matchesGlob, parseBypassEntry } from './bypass-entry';
import { formatIpv4, isIpv4, parseIp } from './ip';

/** A `no_proxy` list, compiled once. It never looks a name up. */
export class BypassList {
  /** Entries that could not be read, without any login that they held. */
  readonly unreadable: string[] = [];
  /** The list holds `<-loopback>`. */
  readonly proxiesLoopback: boolean = false;
  readonly #byName = new Map<string, (BypassEntry & { form: 'name' })[]>();
  readonly #ranges: (BypassEntry & { form: 'range' })[] = [];
  readonly #others: BypassEntry[] = [];
  readonly #covering = new BoundedMap<string, BypassEntry[]>(500);

  constructor(text: string, exact = false) {
    for (const word of text.replace(/["'`]/g, '').split(/[\s,;|]+/)) {
      if (word === '') continue;
      if (word.toLowerCase() === '<-loopback>') {
        this.proxiesLoopback = true;
        continue;
      }
      const shown = word.replace(/^(\w+:\/\/)?.*@/s, '$1***@');
      const entry = parseBypassEntry(shown, exact);
      if (entry === undefined) this.unreadable.push(shown);
      else if (entry.form === 'range') this.#ranges.push(entry);
      else if (entry.form !== 'name') this.#others.push(entry);
      else this.#byName.set(entry.name, [...(this.#byName.get(entry.name) ?? []), entry]);
    }
  }

  /** The entry that sends this address direct, as it was written. */
  match({ host, port }: Address): string | undefined {
    const entries = this.#covering.get(host) ?? this.#covering.set(host, this.#entriesCovering(host));
    for (const entry of entries) if (entry.port === undefined || entry.port === port) return entry.text;
    return undefined;
  }

  /** The domains whose subdomains all go direct, on every port. */
  domains(): string[] {
    const entries = [...this.#byName.values()].flat();
    return entries.filter((entry) => entry.subdomains && entry.port === undefined).map((entry) => entry.name);
  }

  #entriesCovering(written: string): BypassEntry[] {
    const name = (canonicalHost(written) ?? written).replace(/\.$/, '');
    const ip = parseIp(name);
    const host = ip !== undefined && isIpv4(ip) ? formatIpv4(ip) : name;
    const found: BypassEntry[] = [];
    if (ip === undefined) {
      found.push(...(this.#byName.get(host)?.filter((entry) => entry.itself) ?? []));
      for (let dot = host.indexOf('.'); dot !== -1; dot = host.indexOf('.', dot + 1)) {
        found.push(...(this.#byName.get(host.slice(dot + 1))?.filter((entry) => entry.subdomains) ?? []));
      }
    } else {
      // A wide IPv6 range such as ::/64 holds the mapped addresses by value, but does not mean IPv4.
      found.push(
        ...this.#ranges.filter(
          ({ first, last }) => ip >= first && ip <= last && isIpv4(ip) === isIpv4(first),
        ),
      );
    }
    const isLocal = ip === undefined && !host.includes('.');
    return found.concat(
      this.#others.filter((entry) => (entry.form === 'glob' ? matchesGlob(entry.pieces, host) : isLocal)),
    );
  }
}
