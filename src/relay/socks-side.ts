import type { Upstream } from '../forward/ends';
import { SOCKS_GRANTED, type SocksAsk, SocksHandshake, socksRefusal } from '../tunnel/socks-accept';
import type { ClientEnd } from './client-end';
import { type Gate, clientOf } from './gate';
import type { RelayClient } from './options';

/** Serves one client that speaks SOCKS5, until it is joined to its tunnel. */
export class SocksSide implements Upstream {
  readonly #gate: Gate;
  readonly #end: ClientEnd;
  readonly #onRequest: () => void;
  readonly #client: RelayClient;
  readonly #handshake: SocksHandshake;
  #isWaitingForBytes = true;
  #hasEnded = false;

  /** `onRequest` tells that the client has finished its handshake. */
  constructor(gate: Gate, end: ClientEnd, onRequest: () => void) {
    this.#gate = gate;
    this.#end = end;
    this.#onRequest = onRequest;
    this.#client = clientOf(end.socket, 'socks5');
    this.#handshake = new SocksHandshake({
      admits: gate.needsLogin ? (login): Promise<boolean> => gate.admits(login, this.#client) : undefined,
      wantsLogin: false,
      send: (bytes): void => void end.push(bytes),
    });
  }

  write(chunks: Buffer[], done: () => void): void {
    this.#isWaitingForBytes = false;
    void this.#handshake.receive(chunks).then((ask) => {
      if (typeof ask !== 'string') return this.#connect(ask);
      if (ask === 'refused' || this.#hasEnded) return void this.#end.push(null);
      this.#isWaitingForBytes = true;
      return done();
    });
  }

  end(): void {
    this.#hasEnded = true;
    if (this.#isWaitingForBytes) this.#end.push(null);
  }

  resume(): void {}

  close(): void {}

  async #connect(ask: SocksAsk): Promise<void> {
    const gate = this.#gate;
    const { host, port, login, early } = ask;
    const request = { host, port, method: 'CONNECT', username: login?.username, client: this.#client };
    this.#onRequest();
    try {
      await gate.tunnel(this.#end, request, gate.router.targetOfTunnel(ask), SOCKS_GRANTED, early, '');
    } catch (error) {
      if (this.#end.socket.destroyed) return;
      this.#end.push(socksRefusal(error));
      this.#end.push(null);
      gate.report.failed(error, request);
    }
  }
}
