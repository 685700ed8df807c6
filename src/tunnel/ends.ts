import type { Socket } from 'node:net';

/** The socket that a client holds, as seen by the code that stands behind it. */
export interface Downstream {
  /** False asks for a pause until {@link Upstream.resume}. Null is the end of the stream. */
  push(bytes: Buffer | null): boolean;
  /** Closes the client's socket, with an error if one is given. */
  fail(error?: unknown): void;
  /** Joins the client to `tunnel` for good. `unsent` are bytes of a write that `done` acknowledges. */
  join(tunnel: Socket, unsent?: Buffer, done?: () => void): void;
}

/** What stands behind a client's socket. */
export interface Upstream {
  /** The real connection, while there is one. */
  readonly socket: Socket | undefined;
  /** Not called again before `done`. */
  write(chunks: Buffer[], done: () => void): void;
  end(): void;
  resume(): void;
  close(): void;
}
