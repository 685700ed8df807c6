import { warnOnce } from '../../common/events';
import { OWN_ADDRESSES } from './engine/protocol';
import { ScriptError } from './error';
import { NO_THREAD_NOTE } from './in-place';
import type { Network } from './network';
import type { Answerer } from './runner';

const MAX_NAMES = 50;

/**
 * The look-ups of one request. They are synchronous to the script, so its run waits for each. If another
 * request wants the engine meanwhile, the run is stopped, and starts again when the answer is in. Chromium
 * does the same, and likewise lets a script finish if it does not ask the same on its next start.
 */
export class Lookups {
  readonly #network: Network;
  readonly #wanted: () => Promise<undefined>;
  readonly #answers = new Map<string, string | Promise<string>>();
  #lastAsked = '';
  /** The name that the last run was stopped for, until this run has asked for it again. */
  #expected: string | undefined;
  #isRepeatable = true;

  /** `wanted` resolves when another request waits for the engine. */
  constructor(network: Network, wanted: () => Promise<undefined>) {
    this.#wanted = wanted;
    this.#network = network;
  }

  /** Answers however long it takes. */
  readonly waiting = (name: string): string | Promise<string> => {
    this.#lastAsked = name;
    if (name === this.#expected) this.#expected = undefined;
    const answer = this.#answers.get(name) ?? this.#lookUp(name);
    if (typeof answer !== 'string' && this.#expected !== undefined) this.#isRepeatable = false;
    return answer;
  };

  /** Stops the run rather than hold up another request. */
  readonly yielding: Answerer = (name) => {
    const answer = this.waiting(name);
    return typeof answer === 'string' || !this.#isRepeatable
      ? answer
      : Promise.race([answer, this.#wanted()]);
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
