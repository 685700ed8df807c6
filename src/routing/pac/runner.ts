import { compileFunction } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { brotliDecompressSync } from 'node:zlib';
import { Deadline } from '../../common/deadline';
import { attempt, messageOf } from '../../common/errors';
import { monotonicNow, setImmediate } from '../../common/timers';
import type { Engine } from './engine/main';
import type { Job, Outcome, Report } from './engine/protocol';

/**
 * The code of engine/main.ts and all that it imports, as a script that declares `engine`: compressed by Brotli, in
 * base64. The build writes it in place of this name, so PAC runs only from dist/.
 */
declare const __PACKED_ENGINE__: string;

/** The engine's script, followed by `statement`. */
function engineSourceWith(statement: string): string {
  return `${brotliDecompressSync(Buffer.from(__PACKED_ENGINE__, 'base64')).toString()};${statement}`;
}

/** Gives a name's addresses, at once or later. Undefined stops the run. */
export type Answerer = (name: string) => string | Promise<string | undefined>;

// All scripts of a process share one engine and take turns at it, so PAC costs one thread at most.
let thread: EngineThread | undefined;
let inPlace: Engine | undefined;
let lastTurn: Promise<unknown> = Promise.resolve();
let users = 0;
let onWanted: (() => void) | undefined;

/** Calls `use` when its turn has come. The jobs that it runs follow each other with none between. */
export function inTurn<Result>(use: () => Promise<Result>): Promise<Result> {
  users++;
  onWanted?.();
  const turn = lastTurn.then(use).finally(() => users--);
  lastTurn = turn.catch(() => {});
  return turn;
}

/** Resolves when another user is waiting. Only the user whose turn it is may call this. */
export function engineWanted(): Promise<undefined> {
  return new Promise((resolve) => {
    onWanted = (): void => resolve(undefined);
    if (users > 1) resolve(undefined);
  });
}

/** Runs a job of the user whose turn it is: in the thread, or in place once threads have proved to be barred. */
export async function runJob(job: Job, answer: Answerer): Promise<Outcome> {
  if (inPlace) return runInPlace(job, answer);
  if (!thread || thread.failure) thread = attempt(() => new EngineThread());
  const outcome = await thread?.run(job, answer);
  return outcome && thread?.isPossible ? outcome : runInPlace(job, answer);
}

/** How long a silent thread may run. The engine's own limit does not cover compiling, or one long built-in. */
const WATCHDOG_SECONDS = { load: 25, call: 10, unload: 10 };
/** The thread's stack: enough for QuickJS to reach its own limit first, which it reports with a line number. */
const STACK_MB = 32;

/** The engine in a worker thread, where a script can take its time and wait for DNS. Keeps no process alive. */
class EngineThread {
  /** Why it has ended, after which it takes no more jobs. */
  failure: Outcome | undefined;
  /** Threads do work here: it has reported once, or has only failed for want of a descriptor. */
  isPossible = false;
  readonly #worker: Worker;
  readonly #answered = new Int32Array(new SharedArrayBuffer(4));
  #onReport: ((report: Report) => void) | undefined;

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
      .on('message', (report: Report) => {
        this.isPossible = true;
        this.#onReport?.(report);
      })
      .on('error', (error) => {
        this.isPossible ||= /\bE[MN]FILE\b/.test(messageOf(error));
        this.#end(`cannot be run (${messageOf(error)})`);
      })
      .on('exit', () => this.#end('cannot be run (its thread was ended)'))
      .unref();
  }

  async run(job: Job, answer: Answerer): Promise<Outcome> {
    const seconds = WATCHDOG_SECONDS[job.kind];
    const stop = (): void => {
      this.isPossible = true;
      this.#end(`did not finish in ${seconds} s and was stopped`);
    };
    let isLookingUp = false;
    const watchdog = new Deadline(seconds * 1000, stop, () => isLookingUp).unref();
    this.#worker.postMessage(job);
    let report = await this.#nextReport();
    while (report.kind === 'lookup') {
      isLookingUp = true;
      this.#worker.postMessage(await Promise.resolve(answer(report.name)).catch(() => undefined));
      isLookingUp = false;
      Atomics.store(this.#answered, 0, 1);
      Atomics.notify(this.#answered, 0);
      report = await this.#nextReport();
    }
    watchdog.clear();
    return report;
  }

  async #nextReport(): Promise<Report> {
    return this.failure ?? new Promise((resolve) => (this.#onReport = resolve));
  }

  #end(problem: string): void {
    this.failure ??= { kind: 'failed', problem };
    void this.#worker.terminate();
    this.#onReport?.(this.failure);
  }
}

/** The largest script without a thread. QuickJS compiles it in about 100 ms, and cannot be interrupted. */
const MAX_SCRIPT_KIB = 512;
const TIME_LIMIT_MS = 100;

export const NO_THREAD_NOTE =
  '; that limit holds where worker threads are barred, and --allow-worker lifts it';

/** Runs a job on the program's own thread, where workers are barred. Its limits keep each stall short. */
async function runInPlace(job: Job, answer: Answerer): Promise<Outcome> {
  if (!inPlace) {
    const { createEngine } = compileFunction(
      engineSourceWith('return engine'),
    )() as typeof import('./engine/main');
    inPlace = createEngine({ timeMs: TIME_LIMIT_MS, note: NO_THREAD_NOTE }, monotonicNow);
  }
  if (job.kind === 'load' && job.text.length > MAX_SCRIPT_KIB * 1024)
    return { kind: 'failed', problem: `is larger than ${MAX_SCRIPT_KIB} KiB${NO_THREAD_NOTE}` };
  await nextTurn();
  return inPlace(job, (name) => {
    const addresses = answer(name);
    return typeof addresses === 'string' ? addresses : undefined;
  });
}

/** Lets the event loop run once, so that two pieces of work do not add up to one long stall. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
