// The form that a SOCKS5 datagram and a SOCKS5 request share (RFC 1928): three bytes, an address, and the rest.
import { isIPv6 } from 'node:net';
import { SocksClient } from 'socks';
import { type Address, canonicalHost } from '../../settings/host';

/** The types of address: IPv4, a name and IPv6. */
const ADDRESS_TYPES = [1, 3, 4];
const MAX_NAME_BYTES = 255;

/** Frames a whole datagram. Throws for a name of over 255 bytes. */
export function encodeFrame({ host, port }: Address, data: Buffer): Buffer {
  if (Buffer.byteLength(host) > MAX_NAME_BYTES)
    throw new RangeError('SOCKS5 takes no host name of over 255 bytes');
  return SocksClient.createUDPFrame({ remoteHost: { host, port }, data });
}

export function decodeFrame(bytes: Buffer): { address: Address; data: Buffer } | 'incomplete' | 'invalid' {
  // The package would read any other type as a name.
  if (bytes[3] !== undefined && !ADDRESS_TYPES.includes(bytes[3])) return 'invalid';
  try {
    const { remoteHost, data } = SocksClient.parseUDPFrame(bytes);
    return { address: shortened(remoteHost), data };
  } catch {
    return 'incomplete';
  }
}

/** An address from the package, with IPv6 in its usual short form. */
export function shortened({ host, port }: Address): Address {
  return { host: (isIPv6(host) && canonicalHost(host)) || host, port };
}
