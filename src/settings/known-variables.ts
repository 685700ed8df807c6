import { canonicalName } from './variables';

export const PREFIX = 'PROXYWIDE_';

/** What may follow the prefix in a variable that a user sets. */
export const PUBLIC_NAMES = [
  'PROXY',
  'AUTH',
  'CA',
  'HEADERS',
  'TIMEOUT',
  'SOCKETS',
  'CHILDREN',
  'RELAY_LOGIN',
];

/** Those by which our processes talk to each other. */
const PRIVATE_NAMES = ['INHERITED', 'RUN', 'REPORTED'];

/** The variables that look like ours, in any case, but that nothing reads. An empty one is unset. */
export function unknownVariables(): string[] {
  const isKnown = (name: string): boolean =>
    [...PUBLIC_NAMES, ...PRIVATE_NAMES].some((known) => PREFIX + known === canonicalName(name));
  return Object.keys(process.env)
    .filter((name) => /^\uFEFF?proxy_?wide(_|$)/i.test(name) && process.env[name])
    .map((name) => name.replace('\uFEFF', ''))
    .filter((name) => !isKnown(name));
}
