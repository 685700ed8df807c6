import { Worker } from 'node:worker_threads';
import { messageOf } from '../../common/errors';
import { clearInterval, setInterval } from '../../common/timers';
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
  silentSeconds: number;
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
      // Ticks are counted, not time, so that a frozen or blocked process does not blame the script.
      const watchdog = setInterval(() => {
        if (++pending.silentSeconds < PATIENCE[job.kind]) return;
        this.hasStarted = true;
        this.#end(`did not finish in ${PATIENCE[job.kind]} s and was stopped`);
      }, 1000).unref();
      const finish = (outcome: Outcome): void => {
        clearInterval(watchdog);
        this.#pending = undefined;
        resolve(outcome);
      };
      const pending: Pending = (this.#pending = { answer, finish, silentSeconds: 0 });
      this.#worker.postMessage(job);
    });
  }

  #receive(report: Report): void {
    const pending = this.#pending;
    this.hasStarted = true;
    if (!pending) return;
    if (report.kind !== 'lookup') return pending.finish(report);
    pending.silentSeconds = 0;
    void Promise.resolve(pending.answer(report.name)).then((addresses) => {
      pending.silentSeconds = 0;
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
