import type { ConnectionOptions } from 'node:tls';

/** What a `proxy` function returns: anything that `PROXYWIDE_PROXY` takes, but `npm`. Nothing means direct. */
export type ProxyChoice = string | URL | null | undefined | false;

export type ProxyFunction = (url: URL) => ProxyChoice | Promise<ProxyChoice>;

/** A SOCKS5 method of the proxy's own (0x80 to 0xfe): one request, and a reply of a fixed size to judge. */
export interface SocksCustomAuth {
  custom_auth_method: number;
  custom_auth_request_handler: () => Promise<Buffer>;
  custom_auth_response_size: number;
  custom_auth_response_handler: (data: Buffer) => Promise<boolean>;
}

/** `user:password`, the same as an object, a whole header value such as `Bearer abc`, or a SOCKS5 method. */
export type Credentials = string | { username: string; password: string } | SocksCustomAuth;

export interface AuthRequest {
  /** The proxy that asks, with `***` for any login. */
  proxy: string;
  /** Where the request is going, as `host:port`. */
  target: string;
  /** The schemes that the proxy offers, such as `Basic` or `Bearer`; `SOCKS5` for a SOCKS proxy. */
  schemes: string[];
  /** Present if the proxy has refused the function's last answer, so that a cached one must not be given again. */
  rejected?: true;
}

export type AuthFunction = (
  request: AuthRequest,
) => Credentials | undefined | Promise<Credentials | undefined>;

export type ProxyHeaders = Readonly<Record<string, string | number | readonly string[]>> | Headers;

export type ProxyHeadersFunction = (
  request: Pick<AuthRequest, 'proxy' | 'target'>,
) => ProxyHeaders | undefined | Promise<ProxyHeaders | undefined>;

export type SocketPolicy = 'direct' | 'route' | 'deny';

/** Each option outranks the variables named with it. */
export interface Options {
  /** For all traffic: a URL, `a, b, direct`, `a > b`, `pac+URL`, `system`, `wpad`, `npm`, `deny` or a function. `PROXYWIDE_PROXY`. */
  proxy?: string | URL | ProxyFunction | undefined;
  /** The proxy for `http:` and `ws:` URLs. Outranks `proxy` and `http_proxy`. */
  httpProxy?: string | URL | undefined;
  /** The proxy for `https:` and `wss:` URLs. Outranks `proxy` and `https_proxy`. */
  httpsProxy?: string | URL | undefined;
  /** Hosts that go direct, whatever chose the proxy. Replaces `no_proxy`. */
  noProxy?: string | readonly string[] | undefined;
  /** Sent only in answer to a challenge. `PROXYWIDE_AUTH`. */
  auth?: Credentials | AuthFunction | undefined;
  /** A file that holds the login. It is read again after a refusal. `PROXYWIDE_AUTH_FILE`. */
  authFile?: string | undefined;
  /** Hold a password back while it may be wrong, so that its account does not lock; true. `PROXYWIDE_LOCKOUT_GUARD`. */
  lockoutGuard?: boolean | undefined;
  /** Added to the default trust: a certificate file, `system`, or the certificates themselves. `PROXYWIDE_CA`. */
  ca?: string | Buffer | readonly (string | Buffer)[] | undefined;
  /** Milliseconds for the whole tunnel set-up; 30000. `PROXYWIDE_TIMEOUT`. */
  timeout?: number | undefined;
  /** What happens to TCP that is not HTTP; `direct`. `PROXYWIDE_SOCKETS`. */
  sockets?: SocketPolicy | undefined;
  /** `true` routes Node programs under any child, as the preload does; `false` routes no child or worker. `PROXYWIDE_CHILDREN`. */
  children?: boolean | undefined;
  /** Extra headers for an HTTP proxy, on CONNECT and on forwarded requests. `PROXYWIDE_HEADERS`. */
  proxyHeaders?: ProxyHeaders | ProxyHeadersFunction | undefined;
  /** `always` sends plain HTTP through CONNECT too; `auto`. `PROXYWIDE_TUNNEL`. */
  tunnel?: 'auto' | 'always' | undefined;
  /** A file, `stdout` or `stderr`, that gets a line of JSON for each connection. `PROXYWIDE_LOG`. */
  log?: string | undefined;
  /** TLS options for the hop to an `https://` proxy. They never apply to the target. */
  proxyTls?: ConnectionOptions | undefined;
}
