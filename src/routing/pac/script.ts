import { type Job, OWN_ADDRESSES, type Outcome } from './engine/protocol';
import { ScriptError } from './error';
import { Lookups } from './lookups';
import { Network } from './network';
import { EngineQueue } from './queue';
import type { Runner } from './runner';

const queue = new EngineQueue();
const unused = new FinalizationRegistry((id: number) => {
  queue.take((runner) => runner.run({ kind: 'unload', id }, () => '')).catch(() => {});
});
let scripts = 0;

/** A PAC script, compiled once. Its methods reject with a `ScriptError` if it cannot be used. */
export class PacScript {
  readonly text: string;
  readonly #id = ++scripts;
  readonly #network = new Network();
  readonly #asksOwnAddress: boolean;

  constructor(text: string) {
    this.text = text;
    this.#asksOwnAddress = text.includes('myIpAddress');
    unused.register(this, this.#id);
  }

  async compile(): Promise<void> {
    await this.#complete((runner, lookups) => this.#load(runner, lookups));
  }

  async find(url: string, host: string): Promise<string> {
    const call: Job = { kind: 'call', id: this.#id, url, host };
    const result = await this.#complete(async (runner, lookups) => {
      const outcome = await runner.run(call, lookups.yielding);
      if (outcome.kind !== 'not loaded') return outcome;
      const loaded = await this.#load(runner, lookups);
      return loaded.kind === 'done' ? runner.run(call, lookups.yielding) : loaded;
    });
    if (result !== undefined) return result;
    throw new ScriptError(`returned no string for ${host}; it must return "DIRECT" or "PROXY host:port"`);
  }

  #load(runner: Runner, lookups: Lookups): Promise<Outcome> {
    return runner.run({ kind: 'load', id: this.#id, text: this.text }, lookups.waiting);
  }

  /** Repeats `attempt` until it is not stopped for a look-up. */
  async #complete(
    attempt: (runner: Runner, lookups: Lookups) => Promise<Outcome>,
  ): Promise<string | undefined> {
    const lookups = new Lookups(this.#network, () => queue.wanted());
    // Ahead of the run, so that `if (!ready) { ready = true; ip = myIpAddress(); }` is never stopped halfway.
    if (this.#asksOwnAddress) await lookups.waiting(OWN_ADDRESSES);
    for (;;) {
      const outcome = await queue.take((runner) => attempt(runner, lookups));
      if (outcome.kind === 'done') return outcome.result;
      if (outcome.kind === 'failed') throw new ScriptError(outcome.problem);
      await lookups.beforeRestart();
    }
  }
}
