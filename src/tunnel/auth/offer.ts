import type { Challenge } from './challenges';

/** A value for `Proxy-Authorization`. */
export interface Offer {
  readonly header: string;
  /** It opens a handshake, so the proxy will answer 407 and the request need not carry its body. */
  readonly opens?: boolean;
  /** It goes on with a handshake, and so must go on the same connection, which is logged in at the end. */
  readonly continues?: boolean;
  /** Only the proxy knows whether it is the handshake's last, as with a token of Negotiate. */
  readonly mayGoOn?: boolean;
}

/** One run of one scheme. `first` and `next` may throw to say why the scheme cannot be used. */
export interface Handshake {
  first(): Offer | Promise<Offer>;
  /** Goes on after a 407, given its challenge of this scheme. Undefined means that we were rejected. */
  next?(challenge: Challenge | undefined): Offer | undefined | Promise<Offer | undefined>;
  /** Frees what the system holds for it. */
  end?(): void;
}

/** The request that a login is for. */
export interface RequestLine {
  readonly method: string;
  readonly uri: string;
}
