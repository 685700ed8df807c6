import { canonicalHost, parsePort, splitHostPort } from '../settings/host';
import { type IpRange, parseIpRange } from './ip';

type Form =
  | { readonly form: 'local' }
  | { readonly form: 'name'; readonly name: string; readonly itself: boolean; readonly subdomains: boolean }
  | { readonly form: 'glob'; readonly pieces: readonly string[] }
  | ({ readonly form: 'range' } & IpRange);

export type BypassEntry = Form & { readonly text: string; readonly port?: number };

/**
 * Reads one `no_proxy` entry; undefined if it cannot be read.
 * With `exact`, global-agent's rule holds: a bare domain does not cover its subdomains.
 */
export function parseBypassEntry(text: string, exact: boolean): BypassEntry | undefined {
  let rest = text.toLowerCase();
  if (rest === '<local>') return { text, form: 'local' };
  const url = /^(?:[a-z][a-z0-9+.-]*|\*):\/\/(?:[^/]*@)?([^/?#]*)/.exec(rest);
  if (url)
    rest = parseIpRange(rest.slice(rest.indexOf('//') + 2))
      ? rest.slice(rest.indexOf('//') + 2)
      : (url[1] ?? '');

  const range = parseIpRange(rest);
  if (range) return { text, form: 'range', ...range };

  const parts = splitHostPort(rest.replace(/(?<=[a-z])\/$/, ''));
  const port = parts.port === undefined || parts.port === '*' ? undefined : (parsePort(parts.port) ?? null);
  const form = port === null ? undefined : parseHost(parts.host.replace(/(?<=.)(?<!^\*)\.$/, ''), exact);
  return form && { text, port: port ?? undefined, ...form };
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
export function matchesGlob(pieces: readonly string[], text: string): boolean {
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
