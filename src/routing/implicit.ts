import type { Address } from '../settings/host';
import { BypassList } from './bypass';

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

let list: BypassList | undefined;

/** `loopback`, `link-local` or `cloud metadata` for an address that goes direct unless the user says otherwise. */
export function implicitBypass(address: Address): string | undefined {
  list ??= new BypassList(Object.keys(KINDS).join(','));
  const entry = list.match(address);
  return entry === undefined ? undefined : KINDS[entry];
}
