import type { Scheme } from '../../settings/variables';

/**
 * The user names of the relay's login, by what each stands for. A CONNECT does not show what it will carry, nor a
 * request which variable its client read. The user name does.
 */
export const USERS = {
  http: 'proxywide',
  https: 'https',
  ws: 'ws',
  wss: 'wss',
  tcp: 'tcp',
} as const satisfies Record<Scheme, string>;

export function schemeOfUser(username: string | undefined): Scheme | undefined {
  return (Object.keys(USERS) as Scheme[]).find((scheme) => USERS[scheme] === username);
}
