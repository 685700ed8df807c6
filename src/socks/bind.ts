import type { Socket } from 'node:net';
import { tcpTarget } from '../connect';
import { ignore } from '../tunnel/leg';
import { type CommandOptions, command } from './command';

export interface BindOptions extends CommandOptions {
  /** The peer that is expected to connect. Most proxies admit no other. */
  host: string;
  /** Proxies differ on what this means, and most ignore it; 0. */
  port?: number;
}

/** A port on the proxy that waits for one connection. */
export interface Binding {
  readonly host: string;
  readonly port: number;
  /** Resolves when the peer has connected. */
  accept(): Promise<{ socket: Socket; host: string; port: number }>;
  /** Stops waiting, or closes the connection. */
  close(): void;
}

/** Has the SOCKS proxy listen for one inbound connection. */
export async function bind({ host, port = 0, ...options }: BindOptions): Promise<Binding> {
  const target = { ...tcpTarget({ host, port: port || 1 }), port };
  const { control, address, next } = await command('bind', target, options);
  const accepted = next().then(({ address: peer }) => ({ socket: control.off('error', ignore), ...peer }));
  accepted.catch(() => control.destroy());
  return { ...address, accept: () => accepted, close: () => void control.destroy() };
}
