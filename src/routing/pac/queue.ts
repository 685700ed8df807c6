import type { Job, Outcome } from './engine/protocol';
import { InPlaceEngine } from './in-place';
import type { Answerer, Runner } from './runner';
import { EngineThread } from './thread';

/** Gives the engine to one user at a time. All scripts of a process share it, so PAC costs one thread at most. */
export class EngineQueue {
  #runner: Runner | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #users = 0;
  #onWanted: (() => void) | undefined;

  /** Calls `use` when its turn has come. The jobs that it runs follow each other with none between. */
  take<Result>(use: (runner: Runner) => Promise<Result>): Promise<Result> {
    this.#users++;
    this.#onWanted?.();
    const turn = this.#last.then(() => use({ run: (job, answer) => this.#run(job, answer) }));
    const leave = (): void => void this.#users--;
    this.#last = turn.then(leave, leave);
    return turn;
  }

  /** For the user whose turn it is: resolves when another is waiting. */
  wanted(): Promise<undefined> {
    return new Promise((resolve) => {
      this.#onWanted = (): void => resolve(undefined);
      if (this.#users > 1) resolve(undefined);
    });
  }

  async #run(job: Job, answer: Answerer): Promise<Outcome> {
    if (this.#runner instanceof EngineThread && this.#runner.hasEnded) this.#runner = undefined;
    const runner = (this.#runner ??= newRunner());
    const outcome = await runner.run(job, answer);
    const neverRan = runner instanceof EngineThread && !runner.hasStarted;
    return neverRan ? (this.#runner = new InPlaceEngine()).run(job, answer) : outcome;
  }
}

function newRunner(): Runner {
  try {
    return new EngineThread();
  } catch {
    return new InPlaceEngine();
  }
}
