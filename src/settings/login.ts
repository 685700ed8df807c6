import { attempt, configError } from '../common/errors';
import { hasControlCharacter } from './text';

/** A user name and password. Both are private, so neither `inspect` nor JSON shows them. */
export class Login {
  readonly #username: string;
  readonly #password: string;
  #basic: string | undefined;

  constructor(username: string, password: string) {
    this.#username = username;
    this.#password = password;
  }

  get username(): string {
    return this.#username;
  }

  password(): string {
    return this.#password;
  }

  /** The value of a `Proxy-Authorization` header. It also serves to tell logins apart. */
  basic(): string {
    this.#basic ??= `Basic ${Buffer.from(`${this.username}:${this.#password}`).toString('base64')}`;
    return this.#basic;
  }
}

export function makeLogin(username: string, password: string, setting: string): Login {
  if (!hasControlCharacter(username + password)) return new Login(username, password);
  throw configError(setting, 'the login holds a line break or another control character; remove it', 'auth');
}

/** Splits `user:password` at the first colon. `decode` is applied to each half. */
export function parseLogin(text: string, setting: string, decode = (part: string): string => part): Login {
  const [username = '', ...rest] = text.split(':');
  return makeLogin(decode(username), decode(rest.join(':')), setting);
}

/** Reads a `Proxy-Authorization` value that a client sent. */
export function parseBasic(header: string | undefined): Login | undefined {
  const encoded = /^basic +(\S+)$/i.exec(header ?? '')?.[1];
  if (!encoded) return undefined;
  const [username = '', ...rest] = Buffer.from(encoded, 'base64').toString().split(':');
  return new Login(username, rest.join(':'));
}

/** Text that is not valid percent-encoding, such as `50%`, was meant as it stands. */
export function percentDecode(text: string): string {
  return attempt(() => decodeURIComponent(text)) ?? text;
}
