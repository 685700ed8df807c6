import { ADDRCONFIG, type LookupAddress, lookup as systemLookup } from 'node:dns';
import { BlockList, type LookupFunction, type Socket, getDefaultAutoSelectFamily, isIP } from 'node:net';
import { ProxyError, codeOf } from '../common/errors';
import { setImmediate } from '../common/timers';
import { blockListOf } from '../internals/socket';
import type { ConnectParams, Guard } from '../proxy/tunnel/route-attempt';
import { type Address, authority } from '../settings/host';
import { type DialOptions, withOptions } from './dial-context';
import { isTls } from './hold';

type Listener = (...args: unknown[]) => void;

/** The events of a connection's set-up, which show a listener the addresses. */
const EVENTS = ['lookup', 'connectionAttempt', 'connectionAttemptFailed', 'connectionAttemptTimeout'];

/** The parameters of a set-up for a client's socket, with that socket's checks. */
export type GuardedParams = ConnectParams & { readonly guard: SocketGuard };

/**
 * Keeps the checks that a client makes on addresses: its `lookup`, its `blockList`, and listeners that read the
 * address. A proxy looks names up for itself, so for such a client we look them up here as well.
 */
export class SocketGuard implements Guard {
  /** The client's options, for a direct connection. */
  readonly options: DialOptions;
  /** The address that the checks have passed, if a name was looked up. */
  #address: string | undefined;
  isLookingUp = false;
  readonly #socket: Socket;
  #last: { where: string; verdict: Promise<void> } | undefined;

  constructor(socket: Socket, options: DialOptions) {
    // TLS sockets and older releases ignore the option.
    const isHeeded = !isTls(socket) && 'isBlockList' in BlockList;
    const blockList = blockListOf(socket) ?? (isHeeded ? options.blockList : undefined);
    this.#socket = socket;
    this.options = blockList === options.blockList ? options : withOptions(options, { blockList });
  }

  /** The peer that the client is shown: the address that it has checked, else the host that it asked for. */
  peerFor({ host, port }: Address): Address {
    return { host: this.#address ?? host, port };
  }

  screen(address: Address): Promise<void> {
    const where = authority(address);
    if (this.#last?.where !== where) this.#last = { where, verdict: this.#check(address) };
    return this.#last.verdict;
  }

  watch(connection: Socket): void {
    for (const event of EVENTS) {
      connection.on(event, (...args: unknown[]) => {
        this.#socket.emit(event, ...args);
        if (this.#socket.destroyed) connection.destroy();
      });
    }
  }

  async #check({ host, port }: Address): Promise<void> {
    // By then the client has put its listeners on the socket.
    await new Promise((resolve) => setImmediate(resolve));
    const family = isIP(host);
    if (family) return this.#admit([{ address: host, family }], port);
    // A listener that times the phases waits for the event.
    if (!this.#needsAddress()) return this.#emit('lookup', null, undefined, undefined, host);
    this.isLookingUp = true;
    const found = await this.#lookUp(host).finally(() => (this.isLookingUp = false));
    for (const each of found) this.#emit('lookup', null, each.address, each.family, host);
    if (found.length > 0) return this.#admit(found, port);
    // Listeners cannot be asked, only shown an address. One that filters refuses this one.
    this.#emit('lookup', null, '127.0.0.1', 4, 'localhost');
    this.#emit('connectionAttempt', '127.0.0.1', port, 4);
  }

  #admit(found: LookupAddress[], port: number): void {
    const { blockList } = this.options;
    const allowed = found.find(
      ({ address }) => !blockList?.check(address, isIP(address) === 6 ? 'ipv6' : 'ipv4'),
    );
    if (!allowed)
      throw asNodes(Error, 'ERR_IP_BLOCKED', `IP(${found[0]?.address}) is blocked by net.BlockList`);
    this.#emit('connectionAttempt', allowed.address, port, allowed.family);
    this.#address = allowed.address;
  }

  #needsAddress(): boolean {
    const { lookup, blockList } = this.options;
    const listeners = (event: string): Listener[] => this.#socket.listeners(event) as Listener[];
    return (
      (lookup ?? systemLookup) !== systemLookup ||
      blockList !== undefined ||
      listeners('lookup').some((listener) => readsArgument(listener, 1)) ||
      listeners('connectionAttempt').some((listener) => readsArgument(listener, 0))
    );
  }

  /** The host's addresses. There are none for a name that only the proxy may know, unless a filter needs them. */
  async #lookUp(host: string): Promise<LookupAddress[]> {
    const lookup = this.options.lookup ?? systemLookup;
    const found = await this.#ask(lookup, host);
    if (Array.isArray(found)) {
      const valid = found.filter((each) => isIP(each?.address) !== 0);
      if (valid.length > 0) return valid;
      throw asNodes(TypeError, 'ERR_INVALID_IP_ADDRESS', `Invalid IP address: ${found[0]?.address}`);
    }
    // If the machine knows the name and the client's `lookup` says otherwise, that is a refusal too.
    const isRefused =
      !isUnknownName(found) ||
      (lookup !== systemLookup && Array.isArray(await this.#ask(systemLookup, host)));
    if (!isRefused && !(await this.#hasFilter(lookup))) return [];
    this.#socket.emit('lookup', found, undefined, undefined, host);
    if (isRefused) throw found;
    const message = `The program filters addresses, and cannot check ${host}, which this machine does not resolve. Give the machine a DNS server that knows the name, or leave the filtering to the proxy.`;
    throw new ProxyError(codeOf(found) ?? 'ENOTFOUND', message, { cause: found, setting: undefined });
  }

  /** A `lookup` that filters refuses `localhost`. One that only caches or resolves gives its address, or does not know it. */
  async #hasFilter(lookup: LookupFunction): Promise<boolean> {
    if (this.options.blockList?.rules.length) return true;
    if (lookup === systemLookup) return false;
    const found = await this.#ask(lookup, 'localhost');
    return Array.isArray(found) ? found.length === 0 : !isUnknownName(found);
  }

  /** Looks a host up as Node would, and resolves to the addresses or the error. */
  #ask(lookup: LookupFunction, host: string): Promise<LookupAddress[] | Error> {
    const { hints, localAddress, autoSelectFamily } = this.options;
    const family =
      ({ IPv4: 4, IPv6: 6 } as Record<string, number>)[String(this.options.family)] ?? this.options.family;
    const isAnyFamily = family !== 4 && family !== 6;
    const all = isAnyFamily && !localAddress && (autoSelectFamily ?? getDefaultAutoSelectFamily());
    const defaultHints = isAnyFamily && process.platform !== 'win32' ? ADDRCONFIG : 0;
    const question = { family, hints: hints || defaultHints, ...(all ? { all } : {}) };
    return new Promise((resolve) =>
      lookup(host, question, (error, answer, answerFamily = 0) =>
        resolve(error || (Array.isArray(answer) ? answer : [{ address: answer, family: answerFamily }])),
      ),
    );
  }

  /** Emits on the socket, and throws if it is destroyed, which is how a listener refuses. */
  #emit(event: string, ...args: unknown[]): void {
    if (!this.#socket.destroyed) this.#socket.emit(event, ...args);
    if (this.#socket.destroyed) throw new Error('The socket was closed before it was connected');
  }
}

/** Whether a resolver says that it does not know a name, or that there is no resolver to ask. */
function isUnknownName(error: Error): boolean {
  return /^(ENOTFOUND|EAI_(AGAIN|FAIL|NODATA|NONAME)|ENODATA|ESERVFAIL|ETIMEOUT|E(CONN)?REFUSED)$/.test(
    codeOf(error) ?? '',
  );
}

/** Whether a function can see its argument at `index`. When in doubt, it can. */
function readsArgument(listener: Listener, index: number): boolean {
  if (listener.length > index) return true;
  const text = Function.prototype.toString.call(listener);
  const parameters = /^[^(=]*\(([^)]*)\)/.exec(text)?.[1] ?? '';
  return /\.\.\.|=/.test(parameters) || /\barguments\b|\[native code\]/.test(text);
}

/** An error that is worded and coded as Node's own, which the program may look for. */
function asNodes(Kind: ErrorConstructor, code: string, message: string): Error {
  return Object.assign(new Kind(message), { code });
}
