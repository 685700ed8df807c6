/** Says in an error why a password was not sent. */
export const RESTING =
  'a rejected password is not tried again for a while, so that the account does not lock';

/** A proxy's check of a password, made on a connection of its own and with no origin in it. */
export interface LoginCheck {
  readonly result: Promise<'accepted' | 'refused' | 'unclear'>;
  cancel(): void;
}

/** What a request wants to send a password for. */
export interface Use {
  /** The target, as `host:port`. A proxy may bar one site with the same 407 that a wrong password gets. */
  readonly site: string;
  /** The URL, or the site again for a tunnel. */
  readonly resource: string;
  /** The proxy has asked this request for a login, so it will look at the password. */
  readonly challenged: boolean;
  /** Whether the proxy's verdict comes by itself, as in SOCKS5, and not with the origin's answer. */
  readonly answersAtOnce?: boolean;
  readonly startCheck?: () => LoginCheck | undefined;
}

/** What one site has shown of a password. */
export interface Site {
  /** It is known to need a login, so a request that passes there proves the password. */
  needsLogin: boolean;
  /** The last resource that passed, unless a refusal has come since. */
  passed: string | undefined;
  refusedUntil: number;
  /** Set if the refusal holds for one resource and not for the whole site. */
  refusedResource: string | undefined;
}

/** One request's leave to send a password. */
export interface Turn {
  readonly use: Use;
  readonly site: Site;
  /** Counts up in the order in which turns were given. */
  readonly serial: number;
  /** The password was in doubt, so others wait for the outcome. */
  readonly isTrial: boolean;
  /** When the request last went to the proxy. */
  sentAt: number;
}
