import { Worker } from 'node:worker_threads';
import { Deadline } from '../../common/deadline';
import { messageOf } from '../../common/errors';
import { engineSourceWith } from './engine-source';
import type { Job, Outcome, Report } from './engine/protocol';
import type { Answerer, Runner } from './runner';

/** Seconds of silence that end the thread. The engine's own limit misses compiling, and one long built-in. */
const PATIENCE = { load: 25, call: 10, unload: 10 };
/** Enough for QuickJS to reach its own limit first, which it reports with a line number. */
const STACK_MB = 32;

interface Pending {
  readonly answer: Answerer;
  readonly finish: (outcome: Outcome) => void;
  isLookingUp: boolean;
}

/** The engine in a worker thread, where a script can take its time and wait for DNS. Keeps no process alive. */
export class EngineThread implements Runner {
  /** It takes no more jobs. */
  hasEnded = false;
  /** It has reported at least once, so threads do work here. */
  hasStarted = false;
  readonly #worker: Worker;
  readonly #answered = new Int32Array(new SharedArrayBuffer(4));
  #pending: Pending | undefined;

  /** Throws where worker threads are barred. */
  constructor() {
    this.#worker = new Worker(engineSourceWith("engine.serve(require('node:worker_threads'))"), {
      eval: true,
      // By this name, our hook for workers knows to hand it no preload.
      name: 'proxywide PAC',
      workerData: this.#answered,
      env: {},
      execArgv: [],
      stdout: true,
      stderr: true,
      resourceLimits: { stackSizeMb: STACK_MB },
    });
    this.#worker
      .on('message', (report: Report) => this.#receive(report))
      .on('error', (error) => this.#end(`cannot be run (${messageOf(error)})`))
      .on('exit', () => this.#end('cannot be run (its thread was ended)'))
      .unref();
  }

  run(job: Job, answer: Answerer): Promise<Outcome> {
    return new Promise((resolve) => {
      const stop = (): void => {
        this.hasStarted = true;
        this.#end(`did not finish in ${PATIENCE[job.kind]} s and was stopped`);
      };
      const watchdog = new Deadline(PATIENCE[job.kind] * 1000, stop, () => pending.isLookingUp).unref();
      const finish = (outcome: Outcome): void => {
        watchdog.clear();
        this.#pending = undefined;
        resolve(outcome);
      };
      const pending: Pending = (this.#pending = { answer, finish, isLookingUp: false });
      this.#worker.postMessage(job);
    });
  }

  #receive(report: Report): void {
    const pending = this.#pending;
    this.hasStarted = true;
    if (!pending) return;
    if (report.kind !== 'lookup') return pending.finish(report);
    pending.isLookingUp = true;
    const answer = Promise.resolve(pending.answer(report.name)).catch(() => undefined);
    void answer.then((addresses) => {
      pending.isLookingUp = false;
      this.#worker.postMessage(addresses);
      Atomics.store(this.#answered, 0, 1);
      Atomics.notify(this.#answered, 0);
    });
  }

  #end(problem: string): void {
    this.hasEnded = true;
    void this.#worker.terminate();
    this.#pending?.finish({ kind: 'failed', problem });
  }
}
