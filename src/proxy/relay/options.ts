import type { Options } from '../../settings/options';

/** A client's connection to the relay. */
export interface RelayClient {
  readonly protocol: 'http' | 'socks5';
  readonly address: string;
  readonly port: number;
}

export interface RelayLogin {
  readonly username: string;
  readonly password: string;
  readonly client: RelayClient;
}

/** What a client has asked for. */
export interface RelayRequest {
  readonly host: string;
  readonly port: number;
  /** `CONNECT` for a tunnel, a SOCKS one too; else the method of a forwarded request. */
  readonly method: string;
  readonly username: string | undefined;
  readonly client: RelayClient;
}

export interface RelayEvents {
  /** A tunnel is open, or a forwarded request has been answered, with `status`. `route` is the one that it took. */
  connect: [request: RelayRequest & { readonly route: string; readonly status?: number }];
  /** A request was refused or has failed. The relay goes on, also if nobody listens. */
  error: [error: Error, request: RelayRequest | undefined];
  /** Follows each `connect`. */
  close: [request: RelayRequest];
}

/** The options of `bootstrap()`, which choose the way onward, and the relay's own. `Infinity` lifts a limit. */
export interface RelayOptions extends Options {
  /** Makes a login necessary, and only `true` admits the client. Without it the relay serves only the user who runs it. */
  authenticate?: ((login: RelayLogin) => boolean | Promise<boolean>) | undefined;
  /** Only `true` lets the request go on. */
  filter?: ((request: RelayRequest) => boolean | Promise<boolean>) | undefined;
  /** Milliseconds for a new client to say where it wants to go; 10000. */
  handshakeTimeout?: number | undefined;
  /** Milliseconds without a byte after which a connection is closed; 600000. */
  idleTimeout?: number | undefined;
  /** Clients at one time; 1024. */
  maxConnections?: number | undefined;
}

export interface RelayAddress {
  readonly address: string;
  readonly port: number;
  /** `http://address:port`, with a one-time login where the relay needs that to know its user. The same port speaks SOCKS5. */
  readonly url: string;
}
