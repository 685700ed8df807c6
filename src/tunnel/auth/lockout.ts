import { BoundedMap } from '../../common/bounded-map';
import { clearTimeout, now, setTimeout } from '../../common/timers';

const FIRST_PAUSE = 30_000;
const LONGEST_PAUSE = 30 * 60_000;
/** A trial whose request hangs must not hold the others up for good. */
const LONGEST_WAIT = 5000;

interface Standing {
  proven: boolean;
  rejections: number;
  pausedUntil: number;
  trial?: Promise<void>;
}

export type Verdict = 'accepted' | 'rejected' | 'unknown';

/**
 * Keeps a wrong password from locking a domain account. A password that has not worked yet is tried by
 * one request at a time, and once rejected it is left alone for a pause that grows.
 */
export class Lockout {
  readonly #standings = new BoundedMap<string, Standing>(20);

  /** Resolves to the function that records the outcome, or to undefined if the password must not be tried. */
  async admit(key: string): Promise<((verdict: Verdict) => void) | undefined> {
    const standing =
      this.#standings.get(key) ?? this.#standings.set(key, { proven: false, rejections: 0, pausedUntil: 0 });
    while (standing.trial) await standing.trial;
    if (standing.pausedUntil > now()) return undefined;
    if (standing.proven) {
      // The proxy may only be barring this target, so a login that has worked gets one more trial.
      return (verdict) => void (verdict === 'rejected' && (standing.proven = false));
    }

    let release = (): void => {};
    const trial = (standing.trial = new Promise((resolve) => (release = resolve)));
    const end = (): void => {
      if (standing.trial === trial) standing.trial = undefined;
      clearTimeout(timer);
      release();
    };
    const timer = setTimeout(end, LONGEST_WAIT).unref();
    return (verdict) => {
      if (verdict === 'accepted') Object.assign(standing, { proven: true, rejections: 0 });
      if (verdict === 'rejected') {
        standing.pausedUntil = now() + Math.min(FIRST_PAUSE * 4 ** standing.rejections++, LONGEST_PAUSE);
      }
      end();
    };
  }
}
