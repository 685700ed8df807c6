import type { Job, Outcome } from './engine/protocol';

/** Gives a name's addresses, at once or later. Undefined stops the run. */
export type Answerer = (name: string) => string | Promise<string | undefined>;

/** Somewhere that the engine runs. It takes one job at a time. */
export interface Runner {
  run(job: Job, answer: Answerer): Promise<Outcome>;
}
