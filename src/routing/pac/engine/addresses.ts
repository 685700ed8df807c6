import { canonicalHost } from '../../../settings/host';
import { parseIp } from '../../ip';

/**
 * The usual spelling of an IP address, or undefined for other text. As in a URL, `127.1` and `0x7f.0.0.1` are
 * addresses. Brackets and zones are not allowed.
 */
export function literalOf(text: string): string | undefined {
  const host = /^[\da-fx.:]+$/i.test(text) ? canonicalHost(text) : undefined;
  return host !== undefined && parseIp(host) !== undefined ? host : undefined;
}

function valueOf(text: string): bigint | undefined {
  return parseIp(literalOf(text) ?? '');
}

/** Whether an address is in a CIDR block. Against IPv6, an IPv4 address counts in its IPv4-mapped form. */
export function isInPrefix(address: string, prefix: string): boolean {
  const [, network = '', length] = /^\s*(\S*?)\s*\/\s*(\d+)\s*$/.exec(prefix) ?? [];
  const [value, base] = [valueOf(address), valueOf(network)];
  const free = (network.includes(':') ? 128 : 32) - Number(length);
  if (value === undefined || base === undefined || free < 0) return false;
  return value >> BigInt(free) === base >> BigInt(free);
}

/** IPv6 first, then IPv4, each ascending and as it was written. Empty if any entry is not an address. */
export function sortAddresses(list: string): string {
  const ranked: [bigint, string][] = [];
  for (const address of list.replace(/[ \t]/g, '').split(';').filter(Boolean)) {
    const value = valueOf(address);
    if (value === undefined) return '';
    ranked.push([address.includes(':') ? value : value + (1n << 128n), address]);
  }
  return ranked
    .sort(([a], [b]) => Number(a - b))
    .map(([, address]) => address)
    .join(';');
}
