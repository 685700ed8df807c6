import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { Downstream, Upstream } from '../proxy/forward/ends';

/** The client's end of a forwarder as a plain stream, on which doctor makes its one request. */
export class DuplexClient implements Downstream {
  readonly stream = new Duplex({
    read: (): void => this.#upstream?.resume(),
    write: (bytes: Buffer, _, done): void => this.#upstream?.write([bytes], done),
    destroy: (error, done): void => {
      this.#upstream?.close();
      done(error);
    },
  });
  #upstream: Upstream | undefined;

  use(upstream: Upstream): void {
    this.#upstream = upstream;
  }

  runsOn(): void {}

  push(bytes: Buffer | null): boolean {
    return this.stream.push(bytes);
  }

  fail(error?: unknown): void {
    this.stream.destroy(error as Error | undefined);
  }

  join(tunnel: Socket, unsent?: Buffer, done?: () => void, greeting?: Buffer): void {
    this.use({
      write: (chunks, written) => void tunnel.write(Buffer.concat(chunks), () => written()),
      end: () => void tunnel.end(),
      resume: () => void tunnel.resume(),
      close: () => void tunnel.destroy(),
    });
    if (greeting) this.push(greeting);
    if (unsent?.length) tunnel.write(unsent);
    done?.();
    tunnel.on('error', (error) => this.fail(error)).on('end', () => this.push(null));
    tunnel.on('data', (bytes: Buffer) => this.push(bytes) || tunnel.pause()).resume();
  }
}
