import dns from 'node:dns/promises';
import type { AddressInfo, Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import { ProxyError } from '../common/errors';
import { type Decision, announce } from '../routing/decision';
import { implicitBypass } from '../routing/implicit';
import type { Router } from '../routing/router';
import type { Target } from '../routing/target';
import { type Address, authority, canonicalHost } from '../settings/host';
import type { Login } from '../settings/login';
import { describeRoute } from '../settings/proxy-setting';
import { ConnectionSetup } from '../tunnel/setup';
import { tunnelAlong } from '../tunnel/route';
import type { RelayClient, RelayOptions, RelayRequest } from './options';

export const LOOP_STATUS = 508;

export interface GateOptions extends Pick<RelayOptions, 'authenticate' | 'filter'> {
  schemeOf?: (request: RelayRequest) => Target['scheme'] | undefined;
}

export interface Reporter {
  connected(request: RelayRequest, route: string): void;
  failed(error: unknown, request?: RelayRequest): void;
  closed(request: RelayRequest): void;
}

/** What the HTTP side and the SOCKS side share: who may pass, where to, and the way there. */
export class Gate {
  readonly router: Router;
  readonly report: Reporter;
  readonly #options: GateOptions;
  readonly #own: () => AddressInfo | null;

  constructor(router: Router, options: GateOptions, own: () => AddressInfo | null, report: Reporter) {
    this.router = router;
    this.report = report;
    this.#options = options;
    this.#own = own;
  }

  get needsLogin(): boolean {
    return this.#options.authenticate !== undefined;
  }

  async admits(login: Login | undefined, client: RelayClient): Promise<boolean> {
    const { authenticate } = this.#options;
    if (!authenticate || !login) return !authenticate;
    // Not enumerable, so that a callback that logs its argument shows no password.
    const given = Object.defineProperty({ username: login.username, client }, 'password', {
      value: login.password(),
    });
    try {
      return (await authenticate(given as typeof given & { password: string })) === true;
    } catch (error) {
      this.report.failed(error);
      return false;
    }
  }

  /** Rejects if the filter forbids the request, or if every route leads back here. */
  async decide(request: RelayRequest, target: Target): Promise<Decision> {
    const where = authority(target);
    if (this.#options.filter && (await this.#options.filter(request)) !== true) {
      const message = `The proxy relay's filter does not allow ${where}. Ask whoever runs the relay.`;
      throw new ProxyError('ERR_PROXY_DENIED', message, { target: where });
    }
    const routing = this.router.routingFor(target);
    announce(target, routing);
    const decision = await new ConnectionSetup({ settings: this.router.settings, target }).decide(routing);
    const loops = await Promise.all(decision.routes.map((route) => this.#isSelf(route[0] ?? target)));
    if (!loops.includes(true)) return decision;
    const routes = decision.routes.filter((_, index) => !loops[index]);
    if (routes.length > 0) return { ...decision, routes };
    const message = `The route to ${where} leads back to the proxy relay itself. Give the relay another proxy, or none (${decision.reason}).`;
    throw new ProxyError('ERR_PROXY_CONFIG', message, { target: where, statusCode: LOOP_STATUS });
  }

  /** Opens the way to the target, calls `grant`, and joins the two sockets. Else it calls `refuse`. */
  tunnel(
    client: Socket,
    request: RelayRequest,
    guessed: Target,
    grant: (upstream: Socket) => void,
    refuse: (error: unknown) => void,
  ): void {
    const target = { ...guessed, scheme: this.#options.schemeOf?.(request) ?? guessed.scheme };
    const setup = new ConnectionSetup({ settings: this.router.settings, target });
    client.once('close', () => setup.cancel());
    const open = async (): Promise<void> => {
      const decision = await this.decide(request, target);
      const [upstream, route] = await setup.run(
        decision,
        async (attempt) => [await tunnelAlong(attempt), attempt.route] as const,
      );
      if (client.destroyed) return void upstream.destroy();
      grant(upstream);
      splice(client, upstream);
      client.once('close', () => this.report.closed(request));
      this.report.connected(request, describeRoute(route));
    };
    open().catch((error: unknown) => {
      if (client.destroyed) return;
      refuse(error);
      this.report.failed(error, request);
    });
  }

  async #isSelf({ host, port }: Address): Promise<boolean> {
    const own = this.#own();
    if (port !== own?.port) return false;
    const found = await dns.lookup(host, { all: true }).catch(() => []);
    const listensEverywhere = own.address === '0.0.0.0' || own.address === '::';
    const local = Object.values(networkInterfaces()).flatMap((addresses) =>
      addresses?.map(({ address }) => address),
    );
    return found.some(({ address: written }) => {
      const address = written
        .replace(/^::ffff:(?=\d+\.)/, '')
        .replace(/^0\.0\.0\.0$/, '127.0.0.1')
        .replace(/^::$/, '::1');
      return (
        address === own.address || (listensEverywhere && (local.includes(address) || isLoopback(address)))
      );
    });
  }
}

export function isLoopback(host: string): boolean {
  const isUnspecified = /^(0\.0\.0\.0\.?|::|::ffff:0:0)$/.test(canonicalHost(host) ?? '::');
  return !isUnspecified && implicitBypass({ host, port: 0 }) === 'loopback';
}

export function clientOf(socket: Socket, protocol: RelayClient['protocol']): RelayClient {
  return { protocol, address: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 };
}

/** Each direction ends by itself, so a client that has finished sending still gets its answer. */
function splice(client: Socket, upstream: Socket): void {
  upstream.allowHalfOpen = true;
  for (const [from, to] of [
    [client, upstream],
    [upstream, client],
  ] as const) {
    from.pipe(to);
    from.once('close', () => (from.readableEnded ? to.destroySoon() : to.destroy()));
  }
}
