import { BoundedMap } from '../common/bounded-map';
import { lazy } from '../common/lazy';
import { type Address, canonicalHost, isPlainName, parsePort, splitHostPort } from '../settings/host';
import { type IpRange, formatIpv4, isIpv4, parseIp, parseIpRange } from './ip';

/** A `no_proxy` list, compiled once. It never looks a name up. */
export class BypassList {
  /** Entries that could not be read, without any login that they held. */
  readonly unreadable: string[] = [];
  /** The list holds `<-loopback>`. */
  readonly proxiesLoopback: boolean = false;
  readonly #entries: BypassEntry[] = [];
  readonly #covering = new BoundedMap<string, BypassEntry[]>(500);

  constructor(text: string, exact = false) {
    for (const written of splitBypassList(text)) {
      const entry = parseBypassEntry(written, exact);
      if (entry) this.#entries.push(entry);
      else if (written.toLowerCase() === '<-loopback>') this.proxiesLoopback = true;
      else this.unreadable.push(written);
    }
  }

  /** The entry that sends this address direct, as it was written. */
  match({ host, port }: Address): string | undefined {
    const entries = this.#covering.get(host) ?? this.#covering.set(host, this.#entriesCovering(host));
    return entries.find((entry) => entry.port === undefined || entry.port === port)?.text;
  }

  /** The domains whose subdomains all go direct, on every port. */
  domains(): string[] {
    return this.#entries.flatMap((each) =>
      each.form === 'name' && each.subdomains && !each.port ? each.name : [],
    );
  }

  #entriesCovering(written: string): BypassEntry[] {
    const isPlain = isPlainName(written);
    const name = isPlain ? written : (canonicalHost(written) ?? written).replace(/\.$/, '');
    const ip = isPlain ? undefined : parseIp(name);
    const host = ip !== undefined && isIpv4(ip) ? formatIpv4(ip) : name;
    return this.#entries.filter((entry) => covers(entry, host, ip));
  }
}

/** Whether an entry covers a host, which has the value `ip` if it is an address. */
function covers(entry: Form, host: string, ip: bigint | undefined): boolean {
  if (entry.form === 'glob') return matchesGlob(entry.pieces, host);
  // A wide IPv6 range such as ::/64 holds the mapped addresses by value, but does not mean IPv4.
  if (ip !== undefined)
    return (
      entry.form === 'range' && ip >= entry.first && ip <= entry.last && isIpv4(ip) === isIpv4(entry.first)
    );
  if (entry.form !== 'name') return entry.form === 'local' && !host.includes('.');
  if (host === entry.name) return entry.itself;
  return entry.subdomains && host[host.length - entry.name.length - 1] === '.' && host.endsWith(entry.name);
}

/** The entries of a list, each with `***` in place of any login. */
export function splitBypassList(text: string): string[] {
  const words = text.replace(/["'`]/g, '').match(/[^\s,;|]+/g) ?? [];
  return text.includes('@') ? words.map((word) => word.replace(/^(\w+:\/\/)?.*@/s, '$1***@')) : words;
}

type Form =
  | { readonly form: 'local' }
  | { readonly form: 'name'; readonly name: string; readonly itself: boolean; readonly subdomains: boolean }
  | { readonly form: 'glob'; readonly pieces: readonly string[] }
  | ({ readonly form: 'range' } & IpRange);

type BypassEntry = Form & { readonly text: string; readonly port?: number };

/**
 * Reads one `no_proxy` entry; undefined if it cannot be read.
 * With `exact`, global-agent's rule holds: a bare domain does not cover its subdomains.
 */
export function parseBypassEntry(text: string, exact: boolean): BypassEntry | undefined {
  let rest = text.toLowerCase();
  if (rest === '<local>') return { text, form: 'local' };
  // Most entries are such, and are spared the patterns below, which are slow to compile.
  const name = rest.startsWith('.') ? rest.slice(1) : rest;
  if (isPlainName(name))
    return { text, port: undefined, form: 'name', name, itself: true, subdomains: !exact || name !== rest };
  const url = rest.includes('://') && /^(?:[a-z][a-z0-9+.-]*|\*):\/\/(?:[^/]*@)?([^/?#]*)/.exec(rest);
  if (url) {
    const afterScheme = rest.slice(rest.indexOf('//') + 2);
    rest = parseIpRange(afterScheme) ? afterScheme : (url[1] ?? '');
  }

  const range = parseIpRange(rest);
  if (range) return { text, form: 'range', ...range };

  const { host, port: writtenPort = '*' } = splitHostPort(rest.replace(/(?<=[a-z])\/$/, ''));
  const port = parsePort(writtenPort);
  if (!port && writtenPort !== '*') return undefined;
  const form = parseHost(host.replace(/(?<=.)(?<!^\*)\.$/, ''), exact);
  return form && { text, port, ...form };
}

function parseHost(host: string, exact: boolean): Form | undefined {
  const range = parseIpRange(host);
  if (range) return { form: 'range', ...range };

  const [, prefix = '', bare = ''] = /^(\*\.|\.|)(.*)$/s.exec(host) ?? [];
  if (bare.includes('*')) {
    const labels = host.replace(/^\[|\]$/g, '').split('.');
    const pattern = labels
      .map((label) => (/^[ -~]*$/.test(label) ? label : (canonicalHost(label) ?? '?')))
      .join('.');
    return /^[\w.:*-]+$/.test(pattern) ? { form: 'glob', pieces: pattern.split('*') } : undefined;
  }
  // Digits alone are a mistyped address, though the URL parser would make one of them.
  const name = /^[\d.-]*$/.test(bare) ? undefined : canonicalHost(bare);
  if (name === undefined || !/^[\w-]+(\.[\w-]+)*$/.test(name)) return undefined;
  return { form: 'name', name, itself: prefix !== '*.', subdomains: !exact || prefix !== '' };
}

/** Matches text against a pattern split at its stars, without backtracking. */
function matchesGlob(pieces: readonly string[], text: string): boolean {
  const first = pieces[0] ?? '';
  const last = pieces.at(-1) ?? '';
  if (!text.startsWith(first) || !text.endsWith(last)) return false;
  let position = first.length;
  for (const piece of pieces.slice(1, -1)) {
    const found = text.indexOf(piece, position);
    if (found === -1) return false;
    position = found + piece.length;
  }
  return position <= text.length - last.length;
}

/**
 * Addresses that mean "here", which a proxy would take to mean itself. IPv6 link-local addresses are
 * not among them: no metadata service uses one.
 */
const KINDS: Readonly<Record<string, string>> = {
  localhost: 'loopback',
  '127.0.0.0/8': 'loopback',
  '::1': 'loopback',
  '0.0.0.0': 'loopback',
  '::': 'loopback',
  '169.254.0.0/16': 'link-local',
  'metadata.google.internal': 'cloud metadata',
  'metadata.goog': 'cloud metadata',
  'fd00:ec2::/112': 'cloud metadata',
  'fd20:ce::254': 'cloud metadata',
  '100.100.100.200': 'cloud metadata',
};

const implicitList = lazy(() => new BypassList(Object.keys(KINDS).join(',')));
const IMPLICIT_NAMES = Object.keys(KINDS);

/** `loopback`, `link-local` or `cloud metadata` for an address that goes direct unless the user says otherwise. */
export function implicitBypass(address: Address): string | undefined {
  // The list takes long to compile, and most hosts are names that are plainly not in it.
  const { host } = address;
  if (isPlainName(host) && !IMPLICIT_NAMES.some((name) => host.endsWith(name))) return undefined;
  const entry = implicitList().match(address);
  return entry && KINDS[entry];
}
