import { canonicalHost } from '../settings/host';

/** IPv4 addresses are held as their IPv4-mapped IPv6 value, so one comparison serves both families. */
const MAPPED = 0xffffn << 32n;

export interface IpRange {
  readonly first: bigint;
  readonly last: bigint;
}

export function isIpv4(value: bigint): boolean {
  return value >> 32n === 0xffffn;
}

/** Reads an address: dotted IPv4, or IPv6 with or without brackets and zone. */
export function parseIp(text: string): bigint | undefined {
  if (!text.includes(':')) return parseIpv4(text);
  const host = canonicalHost(text)?.replace(/%.*/, '');
  if (!host) return undefined;
  const [left = [], right = []] = host.split('::').map((half) => (half === '' ? [] : half.split(':')));
  const groups = [...left, ...Array<string>(8 - left.length - right.length).fill('0'), ...right];
  return BigInt(`0x${groups.map((group) => group.padStart(4, '0')).join('')}`);
}

function parseIpv4(text: string): bigint | undefined {
  if (!/^\d{1,3}(\.\d{1,3}){3}$/.test(text)) return undefined;
  const octets = text.split('.').map(Number);
  if (octets.some((octet) => octet > 255)) return undefined;
  return MAPPED | BigInt(octets.reduce((value, octet) => value * 256 + octet));
}

/** Reads a range: one address, CIDR (also short, as in `169.254/16`), or `first-last` (also `10.0.0.1-9`). */
export function parseIpRange(text: string): IpRange | undefined {
  const [, network, length] = /^\[?([^/\]]+)\]?\/(\d{1,3})\]?$/.exec(text) ?? [];
  if (network) {
    const isV6 = network.includes(':');
    const base = parseIp(isV6 ? network : [...network.split('.'), '0', '0', '0'].slice(0, 4).join('.'));
    const free = BigInt((isV6 ? 128 : 32) - Number(length));
    if (base === undefined || free < 0n || network.split('.').length > 4) return undefined;
    const first = (base >> free) << free;
    return { first, last: first + (1n << free) - 1n };
  }
  const [from = '', to = from, extra] = text.split('-');
  const first = parseIp(from);
  const last = parseIp(/^\d{1,3}$/.test(to) && to !== from ? from.replace(/(?<=\.)\d+$/, to) : to);
  if (first === undefined || last === undefined || extra !== undefined) return undefined;
  return first <= last && isIpv4(first) === isIpv4(last) ? { first, last } : undefined;
}

export function formatIpv4(value: bigint): string {
  return [24n, 16n, 8n, 0n].map((shift) => (value >> shift) & 255n).join('.');
}
