import type { Socket } from 'node:net';
import type { Routing } from '../../routing/decision';
import type { RequestHead } from '../http1/head';
import type { ConnectParams } from '../tunnel/route-attempt';

/** The client's end of a connection, as seen by the code that stands behind it. */
export interface Downstream {
  /** Sends the client's bytes to `upstream` from now on. */
  use(upstream: Upstream): void;
  /** Names the real connection, each time there is a new one. It gets the client's socket options. */
  runsOn?(connection: Socket): void;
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

/** Where a request goes. */
export interface Destination {
  readonly params: ConnectParams;
  readonly routing: Routing;
  /** The field lines to send, if not the client's own. */
  readonly lines?: string;
  /** The URL to send to a proxy, if it is not an http one. */
  readonly url?: string;
  /** The request is for the very server that the client dialled, and goes out as it was written. */
  readonly verbatim?: boolean;
}

/** Asked once per request. It gets no head for bytes that are not HTTP/1, which then get a tunnel. */
export type DestinationOf = (head?: RequestHead) => Destination | Promise<Destination>;

/** Takes the client's connection over for a CONNECT. `early` came after the head, in a write that `done` acknowledges. */
export type OnConnect = (head: RequestHead, early: Buffer, done: () => void) => void;
