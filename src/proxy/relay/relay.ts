import dns from 'node:dns/promises';
import { EventEmitter, once } from 'node:events';
import net, { type AddressInfo, type Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import { configError, ignore } from '../../common/errors';
import { Router } from '../../routing/router';
import { Config } from '../../settings/config';
import { type Address, authority } from '../../settings/host';
import { parseTimeout } from '../../settings/table';
import { splitOptions, unknownOption } from '../../settings/validate';
import { SOCKS_NO_METHOD, SOCKS_VERSION } from '../socks/server';
import { Gate, KEEP_ALIVE_MS, Refusal, type Rules, isLoopback, reportFailure } from './gate';
import type { RelayAddress, RelayEvents, RelayOptions } from './options';
import { oneTimePassword, showsOwners } from './private-access';
import { HttpSide, socksSide } from './sides';

const OWN_OPTIONS = ['authenticate', 'filter', 'handshakeTimeout', 'idleTimeout', 'maxConnections'];
/** Connections that may wait to be accepted. The system lowers it to its own maximum. */
const BACKLOG_CONNECTIONS = 65_535;

/** A local proxy server that speaks HTTP and SOCKS5 on one port, and sends each connection on by our rules. */
export class Relay extends EventEmitter<RelayEvents> {
  readonly #server = net.createServer(
    { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS },
    (socket) => this.#accept(socket),
  );
  readonly #rules: Rules;
  readonly #limits: Record<'handshake' | 'idle' | 'connections', number>;
  readonly #clients = new Set<Socket>();

  /** @internal With `needsLogin`, as under `run`, its URL has a one-time login on every system. */
  constructor(options: RelayOptions = {}, needsLogin = false) {
    super();
    const [routing, own] = splitOptions(options);
    const { authenticate, filter, handshakeTimeout, idleTimeout, maxConnections = 1024 } = own;
    const misspelled = Object.keys(own).find((name) => !OWN_OPTIONS.includes(name));
    if (misspelled !== undefined) throw unknownOption(misspelled, OWN_OPTIONS);
    const router = new Router(new Config(routing));
    for (const [name, callback] of Object.entries({ authenticate, filter })) {
      if (callback !== undefined && typeof callback !== 'function') throw badOption(name, 'a function');
    }
    if (!(Number.isInteger(maxConnections) || maxConnections === Infinity) || maxConnections < 1)
      throw badOption('maxConnections', 'a positive whole number, or Infinity');
    this.#limits = {
      handshake: parseLimit('handshakeTimeout', handshakeTimeout ?? 10_000),
      idle: parseLimit('idleTimeout', idleTimeout ?? 600_000),
      connections: maxConnections,
    };
    const password = needsLogin ? oneTimePassword() : undefined;
    this.#rules = { relay: this, router, authenticate, filter, oneTimePassword: password };
    // Those over the limit are told so. Past twice as many, they are only closed.
    this.#server.maxConnections = maxConnections * 2;
  }

  /** @internal The clients that are connected now. */
  get connections(): number {
    return this.#clients.size;
  }

  /** Port 0 takes a free one. An address other than loopback needs the `authenticate` option. */
  listen(port?: number, host?: string): Promise<RelayAddress>;
  listen(options: { port?: number; host?: string }): Promise<RelayAddress>;
  async listen(where?: unknown, host?: unknown): Promise<RelayAddress> {
    const rules = this.#rules;
    const address = await listenAddress(where, host, rules.authenticate !== undefined);
    await once(this.#server.listen({ ...address, backlog: BACKLOG_CONNECTIONS }), 'listening');
    this.#server.on('error', (error) => reportFailure(rules, error));
    const hasLogin = rules.authenticate !== undefined || rules.oneTimePassword !== undefined;
    if (!hasLogin && !(await showsOwners(this.address() as RelayAddress)))
      rules.oneTimePassword = oneTimePassword();
    return this.address() as RelayAddress;
  }

  address(): RelayAddress | undefined {
    const bound = this.#server.address() as AddressInfo | null;
    if (!bound) return undefined;
    const { address, port } = bound;
    const password = this.#rules.oneTimePassword;
    const login = password ? `proxywide:${password}@` : '';
    return { address, port, url: `http://${login}${authority({ host: address, port })}` };
  }

  /** Stops listening and closes every connection. */
  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.#server.close(resolve));
    for (const socket of this.#clients) socket.destroy();
    await closed;
  }

  #accept(socket: Socket): void {
    const { handshake, idle, connections } = this.#limits;
    const isOverLimit = this.#clients.size >= connections;
    const close = (): unknown => socket.destroy();
    const deadline = handshake === Infinity ? undefined : new Deadline(handshake, close);
    if (idle !== Infinity) closeWhenIdle(socket, idle);
    this.#clients.add(socket);
    socket.on('error', ignore).once('end', close);
    socket.once('close', () => {
      deadline?.clear();
      this.#clients.delete(socket);
    });
    socket.once('data', (first: Buffer) => {
      socket.off('end', close).pause().unshift(first);
      const isSocks = first[0] === SOCKS_VERSION;
      const gate = new Gate(socket, isSocks ? 'socks5' : 'http', this.#rules, deadline);
      if (!isOverLimit) gate.use(isSocks ? socksSide(gate) : new HttpSide(gate));
      else if (isSocks) gate.finish(SOCKS_NO_METHOD);
      else gate.fail(new Refusal(503, 'The proxy relay is at its connection limit.'));
      socket.resume();
    });
  }
}

function badOption(name: string, expected: string): Error {
  return configError(`option "${name}"`, `it must be ${expected}`, name);
}

function parseLimit(option: string, ms: unknown): number {
  return ms === Infinity ? ms : parseTimeout(ms, `option "${option}"`, option);
}

/** Closes a socket that has passed no byte for `ms`. Node's timer takes a freeze for silence, so it only starts the watch. */
function closeWhenIdle(socket: Socket, ms: number): void {
  let deadline: Deadline | undefined;
  const traffic = (): number => socket.bytesRead + socket.bytesWritten;
  socket.setTimeout(ms / 2).on('timeout', () => {
    const before = traffic();
    deadline?.clear();
    deadline = new Deadline(ms / 2, () => traffic() === before && socket.destroy());
  });
  socket.once('close', () => deadline?.clear());
}

/**
 * The address that a relay binds for the arguments of `listen()`. Nothing else reaches `net.Server`, which
 * reads an object, a path or an empty host as leave to bind every interface.
 */
async function listenAddress(where: unknown, named: unknown, hasLogin: boolean): Promise<Address> {
  const given = typeof where === 'object' && where !== null ? where : { port: where };
  const { port = 0, host = named ?? '127.0.0.1', ...others } = given as { port?: unknown; host?: unknown };
  const isPort = /^\d{1,5}$/.test(String(port ?? 0)) && Number(port) <= 65535;
  if (!isPort || typeof host !== 'string' || Object.keys(others).length > 0) {
    throw configError('of listen()', 'it takes a port from 0 to 65535 and a host, or { port, host }');
  }
  if (hasLogin) return { host, port: Number(port) };

  // A name such as relay.localhost may resolve to any address, so the address is checked and bound.
  const address = isLoopback(host) ? (await dns.lookup(host)).address : host;
  if (isLoopback(address)) return { host: address, port: Number(port) };
  throw configError(
    `address ${host}`,
    'a relay without a login would be open to all; bind loopback, or set a login',
  );
}
