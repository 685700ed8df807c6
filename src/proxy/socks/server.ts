import { ProxyError, codeOf } from '../../common/errors';
import { type Address, canonicalHost } from '../../settings/host';
import { Login } from '../../settings/login';
import { socksReplyOf } from '../tunnel/failures';
import { decodeFrame } from './frame';

/** A client's CONNECT request. */
export interface SocksAsk extends Address {
  readonly login: Login | undefined;
  /** What the client has sent after it, without waiting for the reply. */
  readonly early: Buffer;
}

/** Whether a client gets in with this login, or with none. */
type Admits = (login: Login | undefined) => boolean | Promise<boolean>;

export const SOCKS_VERSION = 5;
export const SOCKS_NO_METHOD = Buffer.of(SOCKS_VERSION, 0xff);

const [NO_LOGIN, PASSWORD] = [0, 2];
const LOGIN_VERSION = 1;
const CONNECT = 1;
const IPV4 = 1;
const [GENERAL_FAILURE, NOT_ALLOWED, HOST_UNREACHABLE, BAD_COMMAND, BAD_ADDRESS_TYPE] = [1, 2, 4, 7, 8];

export const SOCKS_GRANTED = reply(0);

const REPLY_CODES = new Map<string | undefined, number>([
  ['ERR_PROXY_DENIED', NOT_ALLOWED],
  ['ERR_PROXY_AUTH', NOT_ALLOWED],
  ['ENETUNREACH', 3],
  ['EHOSTUNREACH', HOST_UNREACHABLE],
  ['ENOTFOUND', HOST_UNREACHABLE],
  ['EAI_AGAIN', HOST_UNREACHABLE],
  ['ECONNREFUSED', 5],
  ['ETIMEDOUT', 6],
]);

/** `refused` has been told to the client, whose connection is to be closed. */
type SocksOutcome = SocksAsk | 'incomplete' | 'refused';

/** The server's side of a SOCKS5 handshake (RFC 1928, RFC 1929). The client may send any part of it early. */
export class SocksHandshake {
  readonly #send: (bytes: Buffer) => void;
  readonly #admits: Admits;
  #bytes: Buffer = Buffer.alloc(0);
  #awaited: 'methods' | 'login' | 'request' = 'methods';
  #login: Login | undefined;

  constructor(send: (bytes: Buffer) => void, admits: Admits = () => true) {
    this.#send = send;
    this.#admits = admits;
  }

  /** Takes the client's next bytes. Not to be called again before it has resolved, nor after anything but `incomplete`. */
  async receive(chunks: Buffer[]): Promise<SocksOutcome> {
    this.#bytes = Buffer.concat([this.#bytes, ...chunks]);
    let outcome: SocksOutcome | undefined;
    if (this.#awaited === 'methods') outcome = await this.#readMethods();
    if (!outcome && this.#awaited === 'login') outcome = await this.#readLogin();
    return outcome ?? this.#readRequest();
  }

  async #readMethods(): Promise<SocksOutcome | undefined> {
    const message = this.#take(this.#afterCounted(1));
    if (!message) return 'incomplete';
    const method = [PASSWORD, NO_LOGIN].find((each) => message.includes(each, 2));
    if (message[0] !== SOCKS_VERSION || method === undefined) return this.#refuse(SOCKS_NO_METHOD);
    if (method === NO_LOGIN && !(await this.#admits(undefined))) return this.#refuse(SOCKS_NO_METHOD);
    this.#send(Buffer.of(SOCKS_VERSION, method));
    this.#awaited = method === PASSWORD ? 'login' : 'request';
    return undefined;
  }

  async #readLogin(): Promise<SocksOutcome | undefined> {
    const nameEnd = this.#afterCounted(1);
    const message = this.#take(this.#afterCounted(nameEnd));
    if (!message) return 'incomplete';
    this.#login = new Login(message.toString('utf8', 2, nameEnd), message.toString('utf8', nameEnd + 1));
    if (!(await this.#admits(this.#login))) return this.#refuse(Buffer.of(LOGIN_VERSION, 1));
    this.#send(Buffer.of(LOGIN_VERSION, 0));
    this.#awaited = 'request';
    return undefined;
  }

  #readRequest(): SocksOutcome {
    const [version, command] = this.#bytes;
    const decoded = decodeFrame(this.#bytes);
    if (decoded === 'incomplete') return decoded;
    if (version !== SOCKS_VERSION) return this.#refuse(reply(GENERAL_FAILURE));
    if (decoded === 'invalid') return this.#refuse(reply(BAD_ADDRESS_TYPE));
    if (command !== CONNECT) return this.#refuse(reply(BAD_COMMAND));
    const host = canonicalHost(decoded.address.host);
    const { port } = decoded.address;
    if (host === undefined || port === 0) return this.#refuse(reply(HOST_UNREACHABLE));
    return { host, port, login: this.#login, early: decoded.data };
  }

  /** The offset after a field that starts with its own length. Infinity until that has come. */
  #afterCounted(at: number): number {
    return at + 1 + (this.#bytes[at] ?? Infinity);
  }

  #take(size: number): Buffer | undefined {
    if (this.#bytes.length < size) return undefined;
    const message = this.#bytes.subarray(0, size);
    this.#bytes = this.#bytes.subarray(size);
    return message;
  }

  #refuse(answer: Buffer): 'refused' {
    this.#send(answer);
    return 'refused';
  }
}

/** The reply whose code is nearest to the error. */
export function socksRefusal(error: unknown): Buffer {
  if (!(error instanceof ProxyError) || error.code !== 'ERR_PROXY_REFUSED')
    return reply(REPLY_CODES.get(codeOf(error)) ?? GENERAL_FAILURE);
  const passedOn = socksReplyOf(error) ?? Infinity;
  if (passedOn <= BAD_ADDRESS_TYPE) return reply(passedOn);
  return reply((error.statusCode ?? 500) < 500 ? NOT_ALLOWED : HOST_UNREACHABLE);
}

function reply(code: number): Buffer {
  return Buffer.of(SOCKS_VERSION, code, 0, IPV4, 0, 0, 0, 0, 0, 0);
}
