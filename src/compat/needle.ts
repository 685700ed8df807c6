import type { Address } from '../settings/host';

/** Whether the host is the scheme of a SOCKS URL: needle reads `socks5h://proxy` as the host `socks5h`. */
export function isSchemeTakenForHost({ host }: Address): boolean {
  return /^socks(4a?|5h?)?$/.test(host);
}
