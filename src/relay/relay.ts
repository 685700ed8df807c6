import { EventEmitter, once } from 'node:events';
import type http from 'node:http';
import net, { type AddressInfo, type Socket } from 'node:net';
import { configError } from '../common/errors';
import { reportError } from '../common/events';
import { clearTimeout, setTimeout } from '../common/timers';
import { Router } from '../routing/router';
import { authority } from '../settings/host';
import { Settings } from '../settings/settings';
import { splitOptions, unknownOption } from '../settings/validate';
import { parseTimeout } from '../settings/values';
import { ignore } from '../tunnel/route-attempt';
import { acceptSocks } from '../tunnel/socks-accept';
import { Gate, type GateOptions, clientOf } from './gate';
import { createHttpSide, refuseOn } from './http-side';
import { listenAddress } from './listen-address';
import type { RelayAddress, RelayEvents, RelayOptions } from './options';

const OWN_OPTIONS = ['authenticate', 'filter', 'handshakeTimeout', 'idleTimeout', 'maxConnections'];
const SOCKS_VERSION = 5;
const NO_ACCEPTABLE_METHOD = Buffer.of(SOCKS_VERSION, 0xff);

/** A local proxy server that speaks HTTP and SOCKS5 on one port, and sends each connection on by our rules. */
export class Relay extends EventEmitter<RelayEvents> {
  readonly #server = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) =>
    this.#accept(socket),
  );
  readonly #http: http.Server;
  readonly #gate: Gate;
  readonly #limits: Record<'handshake' | 'idle' | 'connections', number>;
  /** Each client, with the timer for its handshake. */
  readonly #clients = new Map<Socket, NodeJS.Timeout>();

  /** @internal `schemeOf` tells what a tunnel will carry, where more is known of it than its port. */
  constructor(options: RelayOptions = {}, schemeOf?: GateOptions['schemeOf']) {
    super();
    const [routing, own] = splitOptions(options);
    const {
      authenticate,
      filter,
      handshakeTimeout = 10_000,
      idleTimeout = 600_000,
      maxConnections = 1024,
      ...unknown
    } = own;
    const [misspelled] = Object.keys(unknown);
    if (misspelled !== undefined) throw unknownOption(misspelled, OWN_OPTIONS);
    const router = new Router(new Settings(routing));
    for (const [name, callback] of Object.entries({ authenticate, filter })) {
      if (callback !== undefined && typeof callback !== 'function')
        throw configError(`option "${name}"`, 'it must be a function');
    }
    if (!Number.isInteger(maxConnections) || maxConnections < 1) {
      throw configError('option "maxConnections"', 'it must be a positive whole number');
    }
    this.#limits = {
      handshake: parseTimeout(handshakeTimeout, 'option "handshakeTimeout"'),
      idle: parseTimeout(idleTimeout, 'option "idleTimeout"'),
      connections: maxConnections,
    };
    this.#gate = new Gate(
      router,
      { authenticate, filter, schemeOf },
      () => this.#server.address() as AddressInfo | null,
      {
        connected: (request, route) => this.emit('connect', { ...request, route }),
        closed: (request) => this.emit('close', request),
        failed: (error, request) => {
          if (request?.method === 'CONNECT') reportError(error);
          if (this.listenerCount('error') > 0) this.emit('error', error as Error, request);
        },
      },
    );
    this.#http = createHttpSide(this.#gate, this.#limits.idle, (socket) =>
      clearTimeout(this.#clients.get(socket)),
    );
    // Those over the limit are told so. Past twice as many, they are only closed.
    this.#server.maxConnections = maxConnections * 2;
  }

  /** Port 0 takes a free one. An address other than loopback needs the `authenticate` option. */
  listen(port?: number, host?: string): Promise<RelayAddress>;
  listen(options: { port?: number; host?: string }): Promise<RelayAddress>;
  async listen(where?: unknown, host?: unknown): Promise<RelayAddress> {
    const address = await listenAddress(where, host, this.#gate.needsLogin);
    await once(this.#server.listen(address), 'listening');
    this.#server.on('error', (error) => this.#gate.report.failed(error));
    return this.address() as RelayAddress;
  }

  address(): RelayAddress | undefined {
    const bound = this.#server.address() as AddressInfo | null;
    if (!bound) return undefined;
    return {
      address: bound.address,
      port: bound.port,
      url: `http://${authority({ host: bound.address, port: bound.port })}`,
    };
  }

  /** Stops listening and closes every connection. */
  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.#server.close(resolve));
    for (const socket of this.#clients.keys()) socket.destroy();
    this.#http.emit('close');
    await closed;
  }

  #accept(socket: Socket): void {
    const isOverLimit = this.#clients.size >= this.#limits.connections;
    const close = (): unknown => socket.destroy();
    const timer = setTimeout(close, this.#limits.handshake);
    this.#clients.set(socket, timer);
    socket.on('error', ignore).setTimeout(this.#limits.idle, close).once('end', close);
    socket.once('close', () => {
      clearTimeout(timer);
      this.#clients.delete(socket);
    });
    socket.once('data', (first: Buffer) => {
      socket.off('end', close).pause().unshift(first);
      const isSocks = first[0] === SOCKS_VERSION;
      if (isOverLimit && isSocks) socket.end(NO_ACCEPTABLE_METHOD).destroySoon();
      else if (isOverLimit)
        refuseOn(socket, { status: 503, text: 'The proxy relay is at its connection limit.' });
      else if (isSocks) this.#serveSocks(socket, timer);
      else this.#http.emit('connection', socket);
      socket.resume();
    });
  }

  #serveSocks(socket: Socket, timer: NodeJS.Timeout): void {
    const gate = this.#gate;
    const client = clientOf(socket, 'socks5');
    acceptSocks(socket, gate.needsLogin ? (login) => gate.admits(login, client) : undefined, (ask) => {
      clearTimeout(timer);
      const request = {
        host: ask.host,
        port: ask.port,
        method: 'CONNECT',
        username: ask.login?.username,
        client,
      };
      gate.tunnel(socket, request, gate.router.targetOfTunnel(ask), ask.grant, ask.refuse);
    });
  }
}
