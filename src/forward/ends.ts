import type { Socket } from 'node:net';

/** The client's end of a connection, as seen by the code that stands behind it. */
export interface Downstream {
  /** Sends the client's bytes to `upstream` from now on. */
  use(upstream: Upstream): void;
  /** Names the real connection, each time there is a new one. It gets the client's socket options. */
  runsOn(connection: Socket): void;
  /** False asks for a pause until {@link Upstream.resume}. Null is the end of the stream. */
  push(bytes: Buffer | null): boolean;
  /** Restarts the idle timeout of a client whose socket cannot see its bytes leave. */
  noteTraffic?(): void;
  /** Closes the client's socket, with an error if one is given. */
  fail(error?: unknown): void;
  /**
   * Joins the client to `tunnel` for good. `unsent` are bytes of a write that `done` acknowledges, and
   * `greeting` reaches the client before any byte of the tunnel.
   */
  join(tunnel: Socket, unsent?: Buffer, done?: () => void, greeting?: Buffer): void;
}

/** What stands behind a client's socket. */
export interface Upstream {
  /** Not called again before `done`. */
  write(chunks: Buffer[], done: () => void): void;
  end(): void;
  resume(): void;
  close(): void;
}
