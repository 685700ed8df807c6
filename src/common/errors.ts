import { closeSync, openSync } from 'node:fs';

const BRAND = Symbol.for('proxywide.ProxyError');

/** The codes that proxywide defines. A network failure keeps the system's code instead. */
export type ProxyErrorCode = `ERR_PROXY_${'CONFIG' | 'AUTH' | 'REFUSED' | 'PROTOCOL' | 'PAC' | 'DENIED'}`;

type ProxyErrorDetails = Partial<Pick<ProxyError, 'proxy' | 'target' | 'statusCode' | 'setting' | 'cause'>>;

/** The option that most likely mends an error with this code. For any other code it is `proxy`. */
const SETTING_BY_CODE = new Map([
  ['ERR_PROXY_AUTH', 'auth'],
  ['ERR_PROXY_REFUSED', 'noProxy'],
  ['ERR_PROXY_DENIED', 'noProxy'],
  ['ETIMEDOUT', 'timeout'],
]);

/** A failure between the program and the origin. Its message names the cause and the remedy. */
export class ProxyError extends Error {
  /** One of {@link ProxyErrorCode}, or the system's code (`ECONNREFUSED`, `ECONNRESET`, `ETIMEDOUT`). */
  readonly code: ProxyErrorCode | (string & {});
  /** The proxy's URL, with `***` for its login. */
  readonly proxy: string | undefined;
  /** Where the request was going, as `host:port`. */
  readonly target: string | undefined;
  /** The HTTP status that the proxy answered with. */
  readonly statusCode: number | undefined;
  /** The name of the option that would mend it, such as `auth` or `ca`. Undefined if none would. */
  readonly setting: string | undefined;

  constructor(code: ProxyErrorCode | (string & {}), message: string, details: ProxyErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    this.proxy = details.proxy;
    this.target = details.target;
    this.statusCode = details.statusCode;
    const usual = isLocalShortage(details.cause) ? undefined : (SETTING_BY_CODE.get(code) ?? 'proxy');
    this.setting = Object.hasOwn(details, 'setting') ? details.setting : usual;
  }

  /** Also true for errors of another copy of the package, which may be the one that is running. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    return typeof value === 'object' && value !== null && BRAND in value;
  }

  static {
    Object.defineProperties(this.prototype, {
      name: { value: 'ProxyError', writable: true, configurable: true },
      [BRAND]: { value: true },
    });
  }
}

/**
 * `label` is what the user calls the setting, and `option` the option that stands for it. `cause` says what is wrong
 * and what to write instead. It never quotes a value that may hold a password.
 */
export function configError(label: string, cause: string, option = 'proxy'): ProxyError {
  const message = `The proxy setting ${label} cannot be used: ${cause}.`;
  return new ProxyError('ERR_PROXY_CONFIG', message, { setting: option });
}

/** Names the target in an error that was raised where none was known. */
export function forTarget(error: ProxyError, target: string): ProxyError {
  if (error.target !== undefined) return error;
  const message = `${error.message} Nothing was sent to ${target}.`;
  return new ProxyError(error.code, message, { ...error, target, cause: error.cause });
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message || (codeOf(error) ?? error.name) : String(error);
}

/** Whether an error says that this machine is out of descriptors, ports or memory, and so nothing about the peer. */
export function isLocalShortage(error: unknown): boolean {
  const { errors, cause } = Object(error) as { errors?: unknown; cause?: unknown };
  if (Array.isArray(errors)) return errors.every(isLocalShortage);
  if (error instanceof ProxyError) return isLocalShortage(cause);
  return /^E(MFILE|NFILE|NOBUFS|NOMEM|AI_MEMORY|AGAIN|ADDRINUSE|ADDRNOTAVAIL)$/.test(codeOf(error) ?? '');
}

/** The error for a process that can open no file just now. Undefined if it can. */
export function descriptorShortage(): Error | undefined {
  try {
    closeSync(openSync(process.execPath, 'r'));
    return undefined;
  } catch (error) {
    return isLocalShortage(error) ? (error as Error) : undefined;
  }
}

/** Returns what `step` returns, or undefined if it throws. For a step whose failure only means "there is none". */
export function attempt<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch {
    return undefined;
  }
}

/** A listener or handler for a failure that is dealt with elsewhere. */
export function ignore(): void {}
