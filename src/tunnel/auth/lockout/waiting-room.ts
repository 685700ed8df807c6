import { clearTimeout, now, setTimeout } from '../../../common/timers';
import type { Refusals } from './refusals';
import type { LoginCheck, Turn, Use } from './use';

/** How long a trial may be silent before its origin is taken to be the cause. A first login is often slower. */
const PATIENCE = { proven: 200, unproven: 500 };
/** How long a refusal may take, at a proxy that has shown us none. */
const SLOW_REFUSAL = 2000;
/** A trial that left this long before the wait began says nothing of the password as it is now. */
const OUTDATED = 1000;

/** What a waiting room knows of its guard, and tells it. */
export interface Watched {
  readonly trials: ReadonlySet<Turn>;
  readonly isProven: boolean;
  refusals(): Refusals | undefined;
  /** Lets one more trial go, if there is room for it. */
  widen(): void;
  checkPassed(): void;
  checkRefused(took: number): void;
  /** The wait is over, and these trials would have been refused by now. */
  notRefused(trials: Turn[]): void;
}

/**
 * Where requests wait for a trial. An HTTP proxy says that a login was right only by passing on the origin's
 * answer, which may take minutes. So when a trial stays silent, the password is checked on its own; failing
 * that, silence for longer than a refusal takes counts as consent.
 */
export class WaitingRoom {
  /** Resolves when those who wait should ask again. */
  readonly opened: Promise<void>;
  readonly #use: Use;
  readonly #watched: Watched;
  readonly #since = now();
  #resolve: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #check: LoginCheck | undefined;

  constructor(use: Use, watched: Watched) {
    this.#use = use;
    this.#watched = watched;
    this.opened = new Promise((resolve) => (this.#resolve = resolve));
    if (use.answersAtOnce) this.#afterSilence(SLOW_REFUSAL, () => watched.widen());
    else this.#afterSilence(this.#patience, () => this.#startCheck());
  }

  open(): void {
    clearTimeout(this.#timer);
    this.abandonCheck();
    this.#resolve?.();
  }

  /** Whether this trial's outcome is news enough for those who wait. */
  awaits({ sentAt }: Turn): boolean {
    return sentAt > this.#since - OUTDATED;
  }

  /** True if a check was under way. */
  abandonCheck(): boolean {
    const check = this.#check;
    this.#check = undefined;
    check?.cancel();
    return check !== undefined;
  }

  get #patience(): number {
    return this.#watched.isProven ? PATIENCE.proven : PATIENCE.unproven;
  }

  #startCheck(): void {
    // The check may be a bad login too.
    const canSpare = (this.#watched.refusals()?.strikes ?? 0) + this.#watched.trials.size <= 2;
    const check = canSpare ? this.#use.startCheck?.() : undefined;
    if (!check) return this.#awaitRefusal(this.#watched.isProven);
    const started = now();
    this.#check = check;
    void check.result.then((result) => {
      if (this.#check !== check) return;
      this.#check = undefined;
      if (result === 'accepted') return this.#watched.checkPassed();
      if (result === 'refused') this.#watched.checkRefused(now() - started);
      this.#awaitRefusal(result === 'refused' || this.#watched.isProven);
    });
  }

  /** `isSameScheme` says that earlier refusals, if any, show how long this trial's would take. */
  #awaitRefusal(isSameScheme: boolean): void {
    const { strikes = 0, slowest = 0 } = this.#watched.refusals() ?? {};
    this.#afterSilence((isSameScheme && strikes > 0 ? this.#patience : SLOW_REFUSAL) + 2 * slowest, () =>
      this.#watched.notRefused([...this.#watched.trials].filter((trial) => this.awaits(trial))),
    );
  }

  /** Calls `next` once no trial has sent anything for `ms`. Each round of a handshake starts the time anew. */
  #afterSilence(ms: number, next: () => void): void {
    const lastSent = (): number => Math.max(...[...this.#watched.trials].map(({ sentAt }) => sentAt));
    const sentAt = lastSent();
    const left = Math.min(ms, Math.max(1, sentAt + ms - now()));
    this.#timer = setTimeout(() => (lastSent() === sentAt ? next() : this.#afterSilence(ms, next)), left);
    this.#timer.unref();
  }
}
