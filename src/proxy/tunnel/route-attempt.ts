import type { Socket, TcpNetConnectOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { monotonicNow } from '../../common/timers';
import type { Target } from '../../routing/target';
import type { Config } from '../../settings/config';
import type { Address } from '../../settings/host';
import type { Login } from '../../settings/login';
import type { ProxyServer, Route } from '../../settings/proxy-server';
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
  /** The caller's socket options. A direct route takes them all; a proxy takes only `localAddress`. */
  readonly socketOptions?: Partial<TcpNetConnectOpts>;
  readonly guard?: Guard;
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
}

export function ignore(): void {}
