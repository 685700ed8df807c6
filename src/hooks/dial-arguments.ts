import { OWN_DIAL } from '../common/own-dial';
import type { Address } from '../settings/host';
import type { DialOptions } from '../sockets/dial-context';
import { beforeHolding } from '../sockets/hold';

/** Reads the arguments of `connect()` on a socket, in `net` or in `tls`: options, a path, or a port and a host. */
export function readArguments(args: unknown[]): { options: DialOptions; listeners: unknown[] } {
  // `net.connect()` hands its socket all of them as one array.
  const list = Array.isArray(args[0]) ? (args[0] as unknown[]) : args;
  const [first, second] = list;
  const listeners = list.slice(-1).filter((last) => typeof last === 'function');
  if (typeof first === 'object' && first !== null) return { options: beforeHolding(first), listeners };
  return {
    options: { port: first as number, host: typeof second === 'string' ? second : undefined },
    listeners,
  };
}

/** Where the options lead. Undefined for a dial of ours, for a path, and for what Node will refuse by itself. */
export function addressOf(options: DialOptions): Address | undefined {
  if (options[OWN_DIAL] || options.path) return undefined;
  const [host, port] = [options.host || 'localhost', Number(options.port)];
  return Number.isInteger(port) && port > 0 && port < 65536 && typeof host === 'string'
    ? { host, port }
    : undefined;
}
