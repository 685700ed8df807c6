// The form that a SOCKS5 datagram, request and reply share (RFC 1928): three bytes, an address, and the rest.
import { isIPv6 } from 'node:net';
import { lazyWithPackage } from '../../common/lazy';
import { type Address, canonicalHost } from '../../settings/host';

/** Only the side that talks to a SOCKS proxy needs the package. A relay that serves SOCKS clients does not. */
export const loadSocksPackage = lazyWithPackage('socks', () => require('socks') as typeof import('socks'));

const [IPV4, NAME, IPV6] = [1, 3, 4];
const MAX_NAME_BYTES = 255;
/** This much of a frame tells where its address ends. */
export const FRAME_START_BYTES = 5;

/** Frames a whole datagram. Throws for a name of over 255 bytes. */
export function encodeFrame({ host, port }: Address, data: Buffer): Buffer {
  if (Buffer.byteLength(host) > MAX_NAME_BYTES)
    throw new RangeError('SOCKS5 takes no host name of over 255 bytes');
  return loadSocksPackage().SocksClient.createUDPFrame({ remoteHost: { host, port }, data });
}

/** The offset after the address and port of a frame that starts so. Undefined for an unknown type of address. */
export function addressEnd([, , , type, nameBytes = 0]: Buffer): number | undefined {
  if (type === NAME) return 7 + nameBytes;
  if (type === IPV4) return 10;
  return type === IPV6 ? 22 : undefined;
}

export function decodeFrame(bytes: Buffer): { address: Address; data: Buffer } | 'incomplete' | 'invalid' {
  const [type, end] = [bytes[3], addressEnd(bytes)];
  if (type !== undefined && end === undefined) return 'invalid';
  if (end === undefined || bytes.length < end) return 'incomplete';
  const written = bytes.subarray(type === NAME ? 5 : 4, end - 2);
  let host = type === IPV4 ? written.join('.') : written.toString();
  if (type === IPV6) host = written.toString('hex').replace(/.{4}\B/g, '$&:');
  return { address: shortened({ host, port: bytes.readUInt16BE(end - 2) }), data: bytes.subarray(end) };
}

/** An address with IPv6 in its usual short form. */
export function shortened({ host, port }: Address): Address {
  return { host: (host.includes(':') && isIPv6(host) && canonicalHost(host)) || host, port };
}
