import { isIP } from 'node:net';
import { type Address, canonicalHost } from '../../settings/host';

// An address as SOCKS5 writes it (RFC 1928, section 5): its type, the host, and the port.

const TYPE = { ipv4: 1, name: 3, ipv6: 4 };
const MAX_NAME = 255;

/** Throws for a name of over 255 bytes. */
export function encodeAddress({ host, port }: Address): Buffer {
  return Buffer.concat([encodeHost(host), Buffer.of(port >> 8, port & 0xff)]);
}

/** Reads the address that starts at `at`. `end` is where it stops. */
export function decodeAddress(
  bytes: Buffer,
  at: number,
): { address: Address; end: number } | 'incomplete' | 'invalid' {
  const type = bytes[at];
  if (type === undefined) return 'incomplete';
  if (type !== TYPE.ipv4 && type !== TYPE.ipv6 && type !== TYPE.name) return 'invalid';
  const start = at + (type === TYPE.name ? 2 : 1);
  const size = type === TYPE.name ? (bytes[at + 1] ?? 0) : type === TYPE.ipv4 ? 4 : 16;
  const end = start + size + 2;
  if (bytes.length < end) return 'incomplete';
  const host = decodeHost(type, bytes.subarray(start, start + size));
  return { address: { host, port: bytes.readUInt16BE(end - 2) }, end };
}

export function ipv4Bytes(host: string): number[] {
  return host.split('.').map(Number);
}

function encodeHost(host: string): Buffer {
  const family = isIP(host);
  if (family === 4) return Buffer.of(TYPE.ipv4, ...ipv4Bytes(host));
  if (family === 6) return Buffer.concat([Buffer.of(TYPE.ipv6), ipv6Bytes(host)]);
  const name = Buffer.from(host);
  if (name.length > MAX_NAME) throw new RangeError('SOCKS5 takes no host name of over 255 bytes');
  return Buffer.concat([Buffer.of(TYPE.name, name.length), name]);
}

function ipv6Bytes(host: string): Buffer {
  // The canonical form has no dotted part.
  const halves = (canonicalHost(host.replace(/%.*/, '')) ?? '::').split('::');
  const [left = '', right = ''] = halves.map((half) =>
    half.replace(/[^:]+:?/g, (group) => group.replace(':', '').padStart(4, '0')),
  );
  return Buffer.from(left + right.padStart(32 - left.length, '0'), 'hex');
}

function decodeHost(type: number, bytes: Buffer): string {
  if (type === TYPE.ipv4) return bytes.join('.');
  if (type === TYPE.name) return bytes.toString();
  return canonicalHost(bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:')) as string;
}
