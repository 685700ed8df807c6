import { ADDRCONFIG, type LookupAddress, lookup as systemLookup } from 'node:dns';
import { BlockList, type Socket, getDefaultAutoSelectFamily, isIP } from 'node:net';
import { codeOf } from '../common/errors';
import { setImmediate } from '../common/timers';
import { blockListOf } from '../internals/socket';
import type { ConnectParams, Guard } from '../proxy/tunnel/route-attempt';
import { type Address, authority } from '../settings/host';
import { type DialOptions, withOptions } from './dial-context';
import { isTls } from './hold';

type Listener = (...args: unknown[]) => void;

/** The events of a connection's set-up, which show a listener the addresses. */
const EVENTS = ['lookup', 'connectionAttempt', 'connectionAttemptFailed', 'connectionAttemptTimeout'];

/** The codes by which a resolver says that it does not know a name, or that there is no resolver to ask. */
const UNKNOWN_NAME =
  /^(ENOTFOUND|EAI_(AGAIN|FAIL|NODATA|NONAME)|ENODATA|ESERVFAIL|ETIMEOUT|E(CONN)?REFUSED)$/;

/** The parameters of a set-up for a client's socket, with that socket's checks. */
export type GuardedParams = ConnectParams & { readonly guard: SocketGuard };

/** The peer that the client is shown: the address that it has checked, else the host that it asked for. */
export function peerOf({ target, guard }: GuardedParams): Address {
  return { host: guard.address ?? target.host, port: target.port };
}

/**
 * Keeps the checks that a client makes on addresses: its `lookup`, its `blockList`, and listeners that read the
 * address. A proxy looks names up for itself, so for such a client we look them up here as well.
 */
export class SocketGuard implements Guard {
  /** The client's options, for a direct connection. */
  readonly options: DialOptions;
  /** The address that the checks have passed, if a name was looked up. */
  address: string | undefined;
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
    const found = family ? [{ address: host, family }] : this.#needsAddress() ? await this.#lookUp(host) : [];
    const allowed = found.find((each) => !isBlocked(this.options.blockList, each));
    if (!family) this.#emit(() => this.#showLookup(host, found));
    if (found[0] && !allowed) throw blocked(found[0].address);
    if (allowed)
      this.#emit(() => this.#socket.emit('connectionAttempt', allowed.address, port, allowed.family));
    this.address = allowed?.address;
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

  /**
   * Looks the host up as Node would. A name that this machine does not know gives no address, since the proxy may
   * yet know it. If the machine knows it and the client's `lookup` says otherwise, that is a refusal.
   */
  #lookUp(host: string): Promise<LookupAddress[]> {
    const { lookup, hints, localAddress, autoSelectFamily } = this.options;
    const family =
      ({ IPv4: 4, IPv6: 6 } as Record<string, number>)[String(this.options.family)] ?? this.options.family;
    const isAnyFamily = family !== 4 && family !== 6;
    const all = isAnyFamily && !localAddress && (autoSelectFamily ?? getDefaultAutoSelectFamily());
    const defaultHints = isAnyFamily && process.platform !== 'win32' ? ADDRCONFIG : 0;
    const question = { family, hints: hints || defaultHints, ...(all ? { all } : {}) };
    this.isLookingUp = true;
    return new Promise((resolve, reject) => {
      const conclude = (refusal?: Error): void => {
        this.isLookingUp = false;
        if (!refusal) return resolve([]);
        this.#socket.emit('lookup', refusal, undefined, undefined, host);
        reject(refusal);
      };
      (lookup ?? systemLookup)(host, question, (error, answer, answerFamily = 0) => {
        if (error && !UNKNOWN_NAME.test(codeOf(error) ?? '')) return conclude(error);
        if (error && (lookup ?? systemLookup) === systemLookup) return conclude();
        if (error) return systemLookup(host, (unknown) => conclude(unknown ? undefined : error));
        this.isLookingUp = false;
        const found = Array.isArray(answer) ? answer : [{ address: answer, family: answerFamily }];
        const valid = found.filter((each) => isIP(each?.address) !== 0);
        return valid.length > 0 ? resolve(valid) : reject(invalidAddress(found[0]?.address));
      });
    });
  }

  #showLookup(host: string, found: LookupAddress[]): void {
    const socket = this.#socket;
    for (const { address, family } of found)
      if (!socket.destroyed) socket.emit('lookup', null, address, family, host);
    if (found.length > 0) return;
    // A listener that times the phases waits for the event. One that reads the address must not get none.
    for (const raw of socket.rawListeners('lookup') as (Listener & { listener?: Listener })[])
      if (!readsArgument(raw.listener ?? raw, 1)) raw.call(socket, null, undefined, undefined, host);
  }

  /** Emits on the socket, and throws if it is destroyed, which is how a listener refuses. */
  #emit(emit: () => unknown): void {
    if (!this.#socket.destroyed) emit();
    if (this.#socket.destroyed) throw new Error('The socket was closed before it was connected');
  }
}

/** Whether a function can see its argument at `index`. When in doubt, it can. */
function readsArgument(listener: Listener, index: number): boolean {
  if (listener.length > index) return true;
  const text = Function.prototype.toString.call(listener);
  const parameters = /^[^(=]*\(([^)]*)\)/.exec(text)?.[1] ?? '';
  return /\.\.\.|=/.test(parameters) || /\barguments\b|\[native code\]/.test(text);
}

function isBlocked(blockList: BlockList | undefined, { address }: LookupAddress): boolean {
  return blockList?.check(address, isIP(address) === 6 ? 'ipv6' : 'ipv4') ?? false;
}

// These two are worded and coded as Node's own, which the program may look for.

function blocked(address: string): Error {
  return Object.assign(new Error(`IP(${address}) is blocked by net.BlockList`), { code: 'ERR_IP_BLOCKED' });
}

function invalidAddress(address: unknown): Error {
  return Object.assign(new TypeError(`Invalid IP address: ${String(address)}`), {
    code: 'ERR_INVALID_IP_ADDRESS',
  });
}
