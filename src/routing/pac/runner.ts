import { compileFunction } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { brotliDecompressSync } from 'node:zlib';
import { attempt } from '../../common/attempt';
import { Deadline } from '../../common/deadline';
import { messageOf } from '../../common/errors';
import { monotonicNow, setImmediate } from '../../common/timers';
import { packedEngine } from './engine-source';
import type { Engine } from './engine/main';
import type { Answerer, Job, Outcome, Report, Runner } from './engine/protocol';

/** The engine's script, followed by `statement`. */
function engineSourceWith(statement: string): string {
  return `${brotliDecompressSync(Buffer.from(packedEngine(), 'base64')).toString()};${statement}`;
}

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

  /** Resolves when another user is waiting. Only the user whose turn it is may call this. */
  wanted(): Promise<undefined> {
    return new Promise((resolve) => {
      this.#onWanted = (): void => resolve(undefined);
      if (this.#users > 1) resolve(undefined);
    });
  }

  async #run(job: Job, answer: Answerer): Promise<Outcome> {
    if (this.#runner instanceof EngineThread && this.#runner.hasEnded) this.#runner = undefined;
    this.#runner ??= attempt(() => new EngineThread()) ?? new InPlaceEngine();
    const runner = this.#runner;
    const outcome = await runner.run(job, answer);
    if (!(runner instanceof EngineThread) || runner.isPossible) return outcome;
    this.#runner = new InPlaceEngine();
    return this.#runner.run(job, answer);
  }
}

/** How long a silent thread may run. The engine's own limit does not cover compiling, or one long built-in. */
const WATCHDOG_SECONDS = { load: 25, call: 10, unload: 10 };
/** The thread's stack: enough for QuickJS to reach its own limit first, which it reports with a line number. */
const STACK_MB = 32;

interface Pending {
  readonly answer: Answerer;
  readonly finish: (outcome: Outcome) => void;
  isLookingUp: boolean;
}

/** The engine in a worker thread, where a script can take its time and wait for DNS. Keeps no process alive. */
class EngineThread implements Runner {
  /** It takes no more jobs. */
  hasEnded = false;
  /** Threads do work here: it has reported once, or has only failed for want of a descriptor. */
  isPossible = false;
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
      .on('error', (error) => {
        this.isPossible ||= /\bE[MN]FILE\b/.test(messageOf(error));
        this.#end(`cannot be run (${messageOf(error)})`);
      })
      .on('exit', () => this.#end('cannot be run (its thread was ended)'))
      .unref();
  }

  run(job: Job, answer: Answerer): Promise<Outcome> {
    return new Promise((resolve) => {
      const stop = (): void => {
        this.isPossible = true;
        this.#end(`did not finish in ${WATCHDOG_SECONDS[job.kind]} s and was stopped`);
      };
      const watchdog = new Deadline(
        WATCHDOG_SECONDS[job.kind] * 1000,
        stop,
        () => pending.isLookingUp,
      ).unref();
      const finish = (outcome: Outcome): void => {
        watchdog.clear();
        this.#pending = undefined;
        resolve(outcome);
      };
      const pending: Pending = { answer, finish, isLookingUp: false };
      this.#pending = pending;
      this.#worker.postMessage(job);
    });
  }

  #receive(report: Report): void {
    const pending = this.#pending;
    this.isPossible = true;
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

/** The largest script without a thread. QuickJS compiles it in about 100 ms, and cannot be interrupted. */
const MAX_SCRIPT_KIB = 512;
const TIME_LIMIT_MS = 100;

export const NO_THREAD_NOTE =
  '; that limit holds where worker threads are barred, and --allow-worker lifts it';

/** The engine on the program's own thread, for where workers are barred. Its limits keep each stall short. */
class InPlaceEngine implements Runner {
  readonly #engine: Engine;

  constructor() {
    const load = compileFunction(engineSourceWith('return engine')) as () => typeof import('./engine/main');
    this.#engine = new (load().Engine)({ timeMs: TIME_LIMIT_MS, note: NO_THREAD_NOTE }, monotonicNow);
  }

  async run(job: Job, answer: Answerer): Promise<Outcome> {
    if (job.kind === 'load' && job.text.length > MAX_SCRIPT_KIB * 1024)
      return { kind: 'failed', problem: `is larger than ${MAX_SCRIPT_KIB} KiB${NO_THREAD_NOTE}` };
    await nextTurn();
    return this.#engine.run(job, (name) => {
      const addresses = answer(name);
      return typeof addresses === 'string' ? addresses : undefined;
    });
  }
}

/** Lets the event loop run once, so that two pieces of work do not add up to one long stall. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
