// The entry of the engine's own bundle. It has no `require`, so nothing in this folder imports from Node.
import { BoundedMap } from '../../../common/bounded-map';
import type { Job, Lookup, Outcome, Report } from './protocol';
import { type Limits, Sandbox } from './sandbox';

type Threads = typeof import('node:worker_threads');

const TIME_LIMIT_MS = 2000;

/** Takes one job at a time. */
export type Engine = (job: Job, lookup: Lookup) => Promise<Outcome>;

/** An engine that holds each script in a sandbox of its own. `now` gives milliseconds on a monotonic clock. */
export function createEngine(limits: Omit<Limits, 'clock'>, now: () => number): Engine {
  const clock = computingClock(now);
  const sandboxes = new BoundedMap<number, Sandbox>(8);
  return async (job, lookup) => {
    if (job.kind === 'load') {
      const sandbox = await Sandbox.create({ ...limits, clock });
      const outcome = sandbox.load(job.text, lookup);
      if (outcome.kind === 'done') sandboxes.set(job.id, sandbox);
      return outcome;
    }
    const sandbox = sandboxes.get(job.id);
    const outcome = job.kind === 'call' ? sandbox?.find(job.url, job.host, lookup) : undefined;
    if (job.kind === 'unload' || sandbox?.isDamaged) sandboxes.delete(job.id);
    return outcome ?? { kind: 'not loaded' };
  };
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
  const engine = createEngine({ timeMs: TIME_LIMIT_MS, note: '' }, () => performance.now());
  const fail = (error: unknown): void =>
    report({ kind: 'failed', problem: `cannot be run (${String(error)})` });
  port.on('message', (job: Job) => void engine(job, lookup).then(report, fail));
}
