import { warnOnce } from '../../common/events';
import { type Answerer, type Job, OWN_ADDRESSES, type Outcome, type Runner } from './engine/protocol';
import { ScriptError } from './error';
import { Network } from './network';
import { EngineQueue, NO_THREAD_NOTE } from './runner';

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
    const lookups = new Lookups(this.#network);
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

const MAX_NAMES = 50;

/**
 * The look-ups of one request. They are synchronous to the script, so its run waits for each. If another
 * request wants the engine meanwhile, the run is stopped, and starts again when the answer is in. Chromium
 * does the same, and likewise lets a script finish if it does not ask the same on its next start.
 */
class Lookups {
  readonly #network: Network;
  readonly #answers = new Map<string, string | Promise<string>>();
  #lastAsked = '';
  /** The name that the last run was stopped for, until this run has asked for it again. */
  #expected: string | undefined;
  #isRepeatable = true;

  constructor(network: Network) {
    this.#network = network;
  }

  /** Answers a look-up, however long it takes. */
  readonly waiting = (name: string): string | Promise<string> => {
    this.#lastAsked = name;
    if (name === this.#expected) this.#expected = undefined;
    const answer = this.#answers.get(name) ?? this.#lookUp(name);
    if (typeof answer !== 'string' && this.#expected !== undefined) this.#isRepeatable = false;
    return answer;
  };

  /** Answers a look-up, or stops the run as soon as another request waits for the engine. */
  readonly yielding: Answerer = (name) => {
    const answer = this.waiting(name);
    return typeof answer === 'string' || !this.#isRepeatable
      ? answer
      : Promise.race([answer, queue.wanted()]);
  };

  async beforeRestart(): Promise<void> {
    this.#expected = this.#lastAsked;
    // Only an engine that cannot wait stops such a script.
    if (!this.#isRepeatable && this.#answers.size >= MAX_NAMES)
      throw new ScriptError(`asks for another name each time it is started${NO_THREAD_NOTE}`);
    await this.#answers.get(this.#expected);
  }

  #lookUp(name: string): string | Promise<string> {
    if (this.#answers.size >= MAX_NAMES) {
      warnOnce(
        'WARN_PROXY_PAC',
        `The proxy script (PAC) looks up more than ${MAX_NAMES} names for one request. The rest do not resolve.`,
      );
      return '';
    }
    const answer = name === OWN_ADDRESSES ? this.#network.ownAddresses() : this.#network.resolve(name);
    this.#answers.set(name, answer);
    // A failure stops the run, and reaches the request from `beforeRestart()`.
    if (typeof answer !== 'string')
      answer.then(
        (addresses) => this.#answers.set(name, addresses),
        () => {},
      );
    return answer;
  }
}
