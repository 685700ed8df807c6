import { ProxyError, codeOf } from '../../common/errors';
import { type Address, canonicalHost } from '../../settings/host';
import { Login } from '../../settings/login';
import { socksReplyOf } from '../tunnel/route-attempt';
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

/** The server's side of a SOCKS5 handshake (RFC 1928, RFC 1929). The client may send any part of it early. */
export class SocksHandshake {
  readonly #send: (bytes: Buffer) => void;
  readonly #steps: AsyncGenerator<'incomplete', SocksAsk | Buffer>;
  #bytes: Buffer = Buffer.alloc(0);

  constructor(send: (bytes: Buffer) => void, admits: Admits = () => true) {
    this.#send = send;
    this.#steps = this.#serve(admits);
  }

  /**
   * Takes the client's next bytes. Not to be called again before it has resolved, nor after anything but `incomplete`.
   * `refused` has been told to the client, whose connection is to be closed.
   */
  async receive(chunks: Buffer[]): Promise<SocksAsk | 'incomplete' | 'refused'> {
    this.#bytes = Buffer.concat([this.#bytes, ...chunks]);
    const { value } = await this.#steps.next();
    if (!Buffer.isBuffer(value)) return value;
    this.#send(value);
    return 'refused';
  }

  /** Yields whenever it needs more bytes. Ends with the client's request, or with the answer that refuses it. */
  async *#serve(admits: Admits): AsyncGenerator<'incomplete', SocksAsk | Buffer> {
    while (this.#bytes.length < this.#afterCounted(1)) yield 'incomplete';
    const greeting = this.#take(this.#afterCounted(1));
    const method = [PASSWORD, NO_LOGIN].find((each) => greeting.includes(each, 2));
    if (greeting[0] !== SOCKS_VERSION || method === undefined) return SOCKS_NO_METHOD;
    if (method === NO_LOGIN && !(await admits(undefined))) return SOCKS_NO_METHOD;
    this.#send(Buffer.of(SOCKS_VERSION, method));

    let login: Login | undefined;
    if (method === PASSWORD) {
      while (this.#bytes.length < this.#afterCounted(this.#afterCounted(1))) yield 'incomplete';
      const nameEnd = this.#afterCounted(1);
      const message = this.#take(this.#afterCounted(nameEnd));
      login = new Login(message.toString('utf8', 2, nameEnd), message.toString('utf8', nameEnd + 1));
      if (!(await admits(login))) return Buffer.of(LOGIN_VERSION, 1);
      this.#send(Buffer.of(LOGIN_VERSION, 0));
    }

    let request;
    while ((request = decodeFrame(this.#bytes)) === 'incomplete') yield request;
    const [version, command] = this.#bytes;
    if (version !== SOCKS_VERSION) return reply(GENERAL_FAILURE);
    if (request === 'invalid') return reply(BAD_ADDRESS_TYPE);
    if (command !== CONNECT) return reply(BAD_COMMAND);
    const host = canonicalHost(request.address.host);
    const { port } = request.address;
    if (host === undefined || port === 0) return reply(HOST_UNREACHABLE);
    return { host, port, login, early: request.data };
  }

  /** The offset after a field that starts with its own length. Infinity until that has come. */
  #afterCounted(at: number): number {
    return at + 1 + (this.#bytes[at] ?? Infinity);
  }

  #take(size: number): Buffer {
    const message = this.#bytes.subarray(0, size);
    this.#bytes = this.#bytes.subarray(size);
    return message;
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
