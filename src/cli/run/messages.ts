import type { Scheme } from '../../settings/variables';

// What `run` and its keeper say to each other.

/** The argument that makes the command line a keeper. It is no command for users. */
export const KEEPER_ARGUMENT = '--keeper';

export interface KeeperOptions {
  readonly needsRelay: boolean;
  /** The command's temporary folder, which the keeper removes. */
  readonly folder: string | undefined;
  readonly trace: string | undefined;
  readonly members: string | undefined;
}

/** The relay's port on 127.0.0.1, and the password of its one-time login. */
export interface RelayAccess {
  readonly port: number;
  readonly password: string;
}

/** The keeper's first message, sent once it has started. */
export interface Ready {
  readonly relay: RelayAccess | undefined;
}

/** The keeper's answer when `run` says that the command has ended. */
export interface KeeperStatus {
  /** Something that the command started is still running. */
  readonly isOutlived: boolean;
  /** The keeper does not end with `run`. */
  readonly stays: boolean;
}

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
