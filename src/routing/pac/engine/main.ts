// The entry of the engine's own bundle. It has no `require`, so nothing in this folder imports from Node.
import { BoundedMap } from '../../../common/bounded-map';
import type { Job, Limits, Lookup, Outcome, Report } from './protocol';
import { Sandbox } from './sandbox';

type Threads = typeof import('node:worker_threads');

const TIME_LIMIT_MS = 2000;

/** Holds the scripts that are in use, each in a sandbox of its own. Takes one job at a time. */
export class Engine {
  readonly #limits: Limits;
  readonly #sandboxes = new BoundedMap<number, Sandbox>(8);

  /** `now` gives milliseconds on a monotonic clock. */
  constructor(limits: Omit<Limits, 'clock'>, now: () => number) {
    this.#limits = { ...limits, clock: computingClock(now) };
  }

  async run(job: Job, lookup: Lookup): Promise<Outcome> {
    if (job.kind === 'load') return this.#load(job.id, job.text, lookup);
    if (job.kind === 'call') return this.#call(job.id, job.url, job.host, lookup);
    this.#sandboxes.delete(job.id);
    return { kind: 'done' };
  }

  async #load(id: number, text: string, lookup: Lookup): Promise<Outcome> {
    const sandbox = await Sandbox.create(this.#limits);
    const outcome = sandbox.load(text, lookup);
    if (outcome.kind === 'done') this.#sandboxes.set(id, sandbox);
    return outcome;
  }

  #call(id: number, url: string, host: string, lookup: Lookup): Outcome {
    const sandbox = this.#sandboxes.get(id);
    const outcome = sandbox?.find(url, host, lookup) ?? { kind: 'not loaded' };
    if (sandbox?.isDamaged) this.#sandboxes.delete(id);
    return outcome;
  }
}

/** A clock in milliseconds that stands still while the process gets no CPU, so that a freeze fails no script. */
function computingClock(now: () => number): () => number {
  const read = (): [wall: number, cpu: number] => {
    const { user, system } = process.cpuUsage();
    return [now(), (user + system) / 1000];
  };
  let last = read();
  let total = 0;
  return () => {
    const next = read();
    // The process's CPU time includes that of its other threads, so it alone may run too fast.
    total += Math.min(next[0] - last[0], next[1] - last[1]);
    last = next;
    return total;
  };
}

/** The worker thread's program. It sleeps through a look-up, until its parent sets the flag that they share. */
export function serve({ parentPort, receiveMessageOnPort, workerData }: Threads): void {
  const port = parentPort as NonNullable<typeof parentPort>;
  const answered = workerData as Int32Array;
  const report = (message: Report): void => port.postMessage(message);
  const lookup: Lookup = (name) => {
    Atomics.store(answered, 0, 0);
    report({ kind: 'lookup', name });
    while (Atomics.load(answered, 0) === 0) Atomics.wait(answered, 0, 0);
    return receiveMessageOnPort(port)?.message as string | undefined;
  };
  const engine = new Engine({ timeMs: TIME_LIMIT_MS, note: '' }, () => performance.now());
  const fail = (error: unknown): void =>
    report({ kind: 'failed', problem: `cannot be run (${String(error)})` });
  port.on('message', (job: Job) => void engine.run(job, lookup).then(report, fail));
}
