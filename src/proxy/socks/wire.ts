import type { Socket } from 'node:net';
import type { ProxyError } from '../../common/errors';
import { failure, notAProxy, protocolFailure } from '../tunnel/failures';
import { receive } from '../tunnel/reply';
import type { RouteAttempt } from '../tunnel/route-attempt';

/** A connection to a SOCKS proxy during the handshake. It reads no byte too many, however they are cut up. */
export class SocksWire {
  readonly attempt: RouteAttempt;
  readonly socket: Socket;
  #unread: Buffer = Buffer.alloc(0);

  constructor(attempt: RouteAttempt, socket: Socket) {
    this.attempt = attempt;
    this.socket = socket;
  }

  write(...parts: Uint8Array[]): void {
    this.socket.write(Buffer.concat(parts));
  }

  /** Checks by its first byte that the proxy speaks this version. A SOCKS4 reply starts with 0, or at some with 4. */
  async expectVersion(version: 4 | 5): Promise<void> {
    await this.#more();
    const [first] = this.#unread;
    if (first !== version && (version === 5 || first !== 0))
      throw notAProxy(this.attempt, this.#unread, `SOCKS${version}`);
  }

  /** Waits for `size` bytes, and gives all that have come. They stay unread. */
  async peek(size: number): Promise<Buffer> {
    while (this.#unread.length < size) await this.#more();
    return this.#unread;
  }

  async read(size: number): Promise<Buffer> {
    while (this.#unread.length < size) await this.#more();
    const bytes = this.#unread.subarray(0, size);
    this.#unread = this.#unread.subarray(size);
    return bytes;
  }

  /** Leaves what came after the handshake in the socket, for whoever reads it next. */
  putBack(): void {
    if (this.#unread.length > 0) this.socket.unshift(this.#unread);
    this.#unread = Buffer.alloc(0);
  }

  async #more(): Promise<void> {
    const bytes = await receive(this.attempt, this.socket);
    this.#unread = this.#unread.length === 0 ? bytes : Buffer.concat([this.#unread, bytes]);
  }
}

const CHECK_TARGET = "Check the target's name and port; if it is internal, add it to NO_PROXY";
const ASK = "Ask the proxy's administrator to allow it, or add the host to NO_PROXY";

/** By version and reply code: those of RFC 1928, and of SOCKS4. */
const REPLIES: Readonly<Record<string, [what: string, remedy: string, code?: string]>> = {
  '5 1': ['reported a general failure', CHECK_TARGET],
  '5 2': ['does not allow this connection by its rules', ASK],
  '5 3': ["finds the target's network unreachable", CHECK_TARGET],
  '5 4': ['finds the host unreachable or unknown', CHECK_TARGET],
  '5 5': ['had its connection refused by the target', CHECK_TARGET],
  '5 6': ['gave up on the target: TTL expired', CHECK_TARGET],
  '5 7': ['does not support this command', 'Use a proxy that does'],
  '5 8': ['does not support this address type', 'Use socks5:// to send an address'],
  '4 91': ['rejected or failed the request', CHECK_TARGET],
  '4 92': ['cannot reach identd on this machine', 'Run identd, or use SOCKS5', 'ERR_PROXY_AUTH'],
  '4 93': [
    'got another user name from identd',
    'Put your system user name in the proxy URL',
    'ERR_PROXY_AUTH',
  ],
};

/** The error for a reply that grants nothing. Its hidden `socksReply` is the reply's code. */
export function socksRefusal(attempt: RouteAttempt, version: 4 | 5, reply: number): ProxyError {
  const [what, remedy, code] = REPLIES[`${version} ${reply}`] ?? [
    'refused with a SOCKS reply code that is not defined',
    ASK,
  ];
  const error = failure(
    attempt,
    code ?? 'ERR_PROXY_REFUSED',
    `${what} (SOCKS${version} reply ${reply})`,
    remedy,
  );
  return Object.defineProperty(error, 'socksReply', { value: reply });
}

export function brokenSocks(attempt: RouteAttempt, how: string): ProxyError {
  return protocolFailure(attempt, `broke the SOCKS protocol (${how})`);
}
