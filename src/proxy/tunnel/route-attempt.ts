import type { Socket, TcpNetConnectOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { ProxyError, codeOf, ignore, isLocalShortage, messageOf } from '../../common/errors';
import { loadHttp } from '../../common/lazy';
import { monotonicNow } from '../../common/timers';
import type { Target } from '../../routing/target';
import type { Config } from '../../settings/config';
import { type Address, type ProxyServer, type Route, authority, describeRoute } from '../../settings/host';
import type { Login } from '../../settings/login';
import type { ResponseHead } from '../http1/head';

type Step = 'proxy DNS' | 'DNS' | 'TCP' | 'proxy TLS' | 'authentication' | 'tunnel';

/** The checks that a program makes on the addresses that it connects to. */
export interface Guard {
  readonly isLookingUp: boolean;
  /** Makes them for a host that only a proxy will look up. Rejects with the program's own error. */
  screen(address: Address): Promise<void>;
  /** Shows them what a direct connection finds. */
  watch(connection: Socket): void;
}

/** What the caller wants: one connection to one target. */
export interface ConnectParams {
  readonly settings: Config;
  readonly target: Target;
  /** The caller's socket options. A direct route takes those on addresses; a proxy takes only `localAddress`. */
  readonly socketOptions?: Partial<TcpNetConnectOpts>;
  readonly guard?: Guard;
  readonly signal?: AbortSignal | undefined;
  /** Turns TCP keepalive on, with this idle time. */
  readonly keepAliveMs?: number;
  /** From a client that addressed the proxy itself: its header lines, and its trust in the proxy. */
  readonly clientLines?: string;
  readonly proxyTls?: ConnectionOptions;
  /** Whether a 407 of this proxy is that client's to answer if we cannot. */
  readonly clientLogsInTo?: (proxy: ProxyServer) => boolean;
  /** Told of each step as it is completed. */
  readonly onStep?: (step: Step, detail: string) => void;
}

/** One proxy of a route that is being tried. */
export interface Hop {
  readonly attempt: RouteAttempt;
  readonly proxy: ProxyServer;
}

/** A hop with which a handshake is made. `reach` gives a new connection to it. */
export type ReachableHop = Hop & { reach(): Promise<Socket> };

/** One try of one route. It owns the sockets that the try opens, so that giving up closes them all. */
export class RouteAttempt {
  readonly params: ConnectParams;
  readonly route: Route;
  /** The setting that chose the route. */
  readonly reason: string;
  /** The proxy that is being dealt with. */
  proxy: ProxyServer | undefined;
  /** Ends the sentence "the proxy ..." if time runs out now. */
  waitingFor = 'did not accept a connection';
  /** What that proxy has done so far: nothing, accepted the connection, or sent a byte. Failover goes by it. */
  progress: 'dialling' | 'accepted' | 'answered' = 'dialling';
  /** The attempt waits for this machine, such as its DNS queue or another request's login, and not for the proxy. */
  isWaitingLocally = false;
  /** It waits for a function of the program's, which has a time limit of its own. */
  isWaitingForProgram = false;
  /** The last proxy's answer to CONNECT. */
  reply: ResponseHead | undefined;
  /** The login that the settings last gave for that proxy, which no message may show. */
  login: Login | undefined;
  readonly startedAt = monotonicNow();
  #sockets: Socket[] = [];
  #closed = false;

  constructor(params: ConnectParams, route: Route, reason: string) {
    this.params = params;
    this.route = route;
    this.reason = reason;
    this.proxy = route[0];
  }

  own<Owned extends Socket>(socket: Owned): Owned {
    // Whoever waits on the socket reports its failure. This covers the moments between two steps.
    socket.on('error', ignore);
    this.#sockets.push(socket);
    if (this.#closed) socket.destroy();
    return socket;
  }

  /** Awaits work that is this machine's own, so that the time is not held against the proxy. */
  async locally<Result>(work: Promise<Result>, owner: 'ours' | 'program' = 'ours'): Promise<Result> {
    this.isWaitingLocally = true;
    this.isWaitingForProgram = owner === 'program';
    try {
      return await work;
    } finally {
      this.isWaitingLocally = this.isWaitingForProgram = false;
    }
  }

  /** Call before anything that costs a connection or a login attempt. */
  assertOpen(): void {
    if (this.#closed) throw new Error('The attempt was abandoned');
  }

  close(): void {
    this.#closed = true;
    // TLS before the socket beneath it. Otherwise Node frees the TLS state at once, and the process crashes
    // if we have been called from within OpenSSL, as at the end of a handshake.
    for (const socket of this.#sockets.toReversed()) socket.destroy();
  }

  /** Words every failure alike: the target, the proxy, what it did, and what to do. */
  failure(
    code: string,
    what: string,
    remedy: string,
    extra?: Partial<Pick<ProxyError, 'statusCode' | 'setting' | 'cause'>>,
  ): ProxyError {
    const proxy = this.proxy?.label ?? describeRoute(this.route);
    const target = authority(this.params.target);
    const message = `Cannot reach ${target}: the proxy ${proxy} ${what}. ${remedy}.`;
    return new ProxyError(code, message, { proxy, target, ...extra });
  }

  timedOut(ms: number): ProxyError {
    const remedy = `Check its address and scheme (${this.reason}), or raise PROXYWIDE_TIMEOUT`;
    return this.failure('ETIMEDOUT', `timed out: it ${this.waitingFor} in ${ms} ms`, remedy);
  }

  /** Keeps the system's code, which retry logic in SDKs looks for. With no cause, the proxy has hung up. */
  networkFailure(cause: unknown): ProxyError {
    if (cause instanceof ProxyError) return cause;
    const code = codeOf(cause) ?? 'ECONNRESET';
    if (code === 'ECONNRESET' || code === 'EPIPE') return this.hungUp(cause);
    if (isLocalShortage(cause)) {
      const remedy =
        'This machine is short of file descriptors, ports or memory: open fewer connections at once, or raise its limit (ulimit -n)';
      return this.failure(code, `could not be dialled (${messageOf(cause)})`, remedy, { cause });
    }
    if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') {
      const remedy = `Check its name (${this.reason}), and that you are on the network or VPN that has it`;
      return this.failure(code, `has a name that does not resolve (${code})`, remedy, { cause });
    }
    return this.unreachable(code, `cannot be connected to (${messageOf(cause)})`, cause);
  }

  unreachable(code: string, what: string, cause: unknown): ProxyError {
    const remedy = `Check that it is running, and that its host and port are right (${this.reason})`;
    return this.failure(code, what, remedy, { cause });
  }

  hungUp(cause?: unknown): ProxyError {
    const remedy = `Try again; if it lasts, check its scheme and port (${this.reason}) and that it admits this machine`;
    const what = 'closed the connection before its answer was complete';
    return this.failure('ECONNRESET', what, remedy, { cause });
  }

  protocolFailure(what: string, cause?: unknown): ProxyError {
    const remedy = `Check its port and its scheme: http, https or socks5h (${this.reason})`;
    return this.failure('ERR_PROXY_PROTOCOL', what, remedy, { cause });
  }

  /** Says what first bytes look like without quoting them, since an echo would hold our login. */
  notAProxy(bytes: Buffer, expected: string): ProxyError {
    const text = bytes.toString('latin1', 0, 4);
    let seen = 'something else';
    if ('SSH-'.startsWith(text)) seen = 'an SSH server';
    else if ('HTTP'.startsWith(text)) seen = 'an HTTP server';
    else if (bytes[0] === 0x15 || bytes[0] === 0x16) seen = 'a TLS server';
    else if (bytes[0] === 0 || bytes[0] === 5) seen = 'a SOCKS server of another kind';
    return this.protocolFailure(`does not speak ${expected}; it answered like ${seen}`);
  }
}

/** The remedy for a Kerberos login that failed, over HTTP or SOCKS. */
export const CHECK_TICKET = 'Check your Kerberos ticket (kinit) and use the full host name of the proxy';

export function describeStatus(status: number): string {
  return `${status} ${loadHttp().STATUS_CODES[status] ?? ''}`.trim();
}

/** A refusal by which a proxy says that it could not get there, as opposed to that it will not. */
export function saysUnreachable(error: unknown): boolean {
  if (!(error instanceof ProxyError) || error.code !== 'ERR_PROXY_REFUSED') return false;
  const status = error.statusCode ?? 0;
  return (status >= 500 && status !== 501) || [1, 3, 4, 5, 6, 91].includes(socksReplyOf(error) ?? 0);
}

/** The code of the SOCKS reply that an error stands for. */
export function socksReplyOf(error: unknown): number | undefined {
  return error instanceof ProxyError ? (error as { socksReply?: number }).socksReply : undefined;
}
