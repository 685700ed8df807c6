import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { whenQuiescent } from '../common/quiescence';
import { sameAddress } from '../routing/target';
import type { ProxyServer } from '../settings/proxy-url';
import { Challenged } from '../tunnel/client-login';
import { httpConnect } from '../tunnel/http-connect';
import { reachProxy, tunnelAlong } from '../tunnel/route';
import type { RouteAttempt } from '../tunnel/route-attempt';
import { ConnectionSetup } from '../tunnel/setup';
import { readAll, readBody } from '../tunnel/wire';
import type { Downstream } from './ends';
import type { Destination } from './roles';

/** How much of a 407's body the client gets. */
const MAX_CHALLENGE_BODY = 1024 * 1024;

/** A 407 as it came. `open` is the proxy's connection, if that can carry the client's answer. */
interface Challenge {
  readonly bytes: Buffer;
  readonly open: Challenged | undefined;
}

/**
 * Opens the tunnel that a client asks its proxy for. A 407 that is the client's to answer goes to it, and its next
 * CONNECT goes on the same connection to the proxy, as NTLM and Negotiate need.
 */
export class AimedTunnel {
  readonly #client: Downstream;
  #setup: ConnectionSetup | undefined;
  #challenged: Challenged | undefined;

  constructor(client: Downstream) {
    this.#client = client;
  }

  /** Calls `join`, or fails the client, or passes a 407 on and tells `onChallenge` whether the connection goes on. */
  open(
    { params, routing }: Destination,
    join: (tunnel: Socket) => void,
    onChallenge: (goesOn: boolean) => void,
  ): void {
    const passOn = ({ bytes, open }: Challenge): void => {
      if (this.#setup !== setup) return open?.attempt.close();
      if (open) this.#keep(open);
      this.#client.push(bytes);
      onChallenge(open !== undefined);
    };
    const setup = (this.#setup = new ConnectionSetup(params));
    setup
      .run(routing, (attempt) => this.#tunnelAlong(attempt).catch(readChallenge))
      .then(
        // Outside the promise, so that an error in the client's listeners is thrown as Node would throw it.
        (result) => process.nextTick(() => (result instanceof Duplex ? join(result) : passOn(result))),
        (error: unknown) => this.#client.fail(error),
      );
  }

  close(): void {
    this.#setup?.cancel();
    this.#setup = undefined;
    this.#takeChallenged()?.attempt.close();
  }

  async #tunnelAlong(attempt: RouteAttempt): Promise<Socket> {
    const earlier = this.#takeChallenged();
    const proxy = attempt.route.at(-1);
    if (
      !earlier ||
      !proxy ||
      !earlier.socket.writable ||
      !sameAddress(proxy, earlier.attempt.proxy as ProxyServer)
    ) {
      earlier?.attempt.close();
      return tunnelAlong(attempt);
    }
    attempt.proxy = proxy;
    attempt.progress = 'answered';
    const reconnect = (): Promise<Socket> => reachProxy(attempt);
    const socket = await httpConnect(
      attempt,
      attempt.own(earlier.socket),
      proxy,
      attempt.params.target,
      reconnect,
    );
    await new Promise<void>((resolve) => whenQuiescent(socket, resolve));
    return socket;
  }

  #keep(challenged: Challenged): void {
    this.#challenged = challenged;
    this.#client.runsOn(challenged.socket);
    challenged.socket.once('close', this.#onClose);
  }

  readonly #onClose = (): void => void this.#client.push(null);

  #takeChallenged(): Challenged | undefined {
    const challenged = this.#challenged;
    this.#challenged = undefined;
    challenged?.socket.off('close', this.#onClose);
    return challenged;
  }
}

async function readChallenge(error: unknown): Promise<Challenge> {
  if (!(error instanceof Challenged)) throw error;
  const { attempt, socket, reply } = error;
  const parts: Buffer[] = [Buffer.from(reply.head.text, 'latin1')];
  let size = 0;
  const isWhole = await readBody(attempt, socket, reply, (bytes) => {
    parts.push(bytes);
    if ((size += bytes.length) > MAX_CHALLENGE_BODY) socket.destroy();
  });
  if (isWhole && reply.persistent) return { bytes: Buffer.concat(parts), open: error };
  const rest = isWhole ? null : readAll(socket);
  attempt.close();
  return { bytes: Buffer.concat(rest ? [...parts, rest] : parts), open: undefined };
}
