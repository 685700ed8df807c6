import { compileFunction } from 'node:vm';
import { monotonicNow } from '../../common/timers';
import { engineSourceWith } from './engine-source';
import type { Engine } from './engine/main';
import type { Job, Outcome } from './engine/protocol';
import type { Answerer, Runner } from './runner';
import { nextTurn } from './turn';

/** What QuickJS compiles in about 100 ms. Compiling cannot be interrupted. */
const MAX_KIB = 512;
const TIME_LIMIT = 100;

export const NO_THREAD_NOTE =
  '; that limit holds where worker threads are barred, and --allow-worker lifts it';

/** The engine on the program's own thread, for where workers are barred. Its limits keep each stall short. */
export class InPlaceEngine implements Runner {
  readonly #engine: Engine;

  constructor() {
    const load = compileFunction(engineSourceWith('return engine')) as () => typeof import('./engine/main');
    this.#engine = new (load().Engine)({ time: TIME_LIMIT, note: NO_THREAD_NOTE }, monotonicNow);
  }

  async run(job: Job, answer: Answerer): Promise<Outcome> {
    if (job.kind === 'load' && job.text.length > MAX_KIB * 1024)
      return { kind: 'failed', problem: `is larger than ${MAX_KIB} KiB${NO_THREAD_NOTE}` };
    await nextTurn();
    return this.#engine.run(job, (name) => {
      const addresses = answer(name);
      return typeof addresses === 'string' ? addresses : undefined;
    });
  }
}
