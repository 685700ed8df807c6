import type { Socket } from 'node:net';
import { tcpTarget } from '../connect';
import { ignore } from '../../tunnel/route-attempt';
import { type CommandOptions, command, isSpecified } from './command';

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
  /** Stops waiting, so that `accept()` rejects with an `AbortError`, or closes the connection. */
  close(): void;
}

/** Has the SOCKS proxy listen for one inbound connection. */
export async function bind({ host, port = 0, ...options }: BindOptions): Promise<Binding> {
  const target = { ...tcpTarget({ host, port: port || 1 }), port };
  const { control, address, next } = await command('bind', target, options);
  const closing = new AbortController();
  const accepted = next().then(
    ({ address: peer }) => ({
      socket: control.off('error', ignore),
      host: isSpecified(peer.host) ? peer.host : target.host,
      port: peer.port,
    }),
    (error: unknown) => Promise.reject((closing.signal.reason ?? error) as Error),
  );
  accepted.catch(() => control.destroy());
  const close = (): void => {
    closing.abort();
    control.destroy();
  };
  return { ...address, accept: () => accepted, close };
}
