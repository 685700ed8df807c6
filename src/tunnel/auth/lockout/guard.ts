import { BoundedMap } from '../../../common/bounded-map';
import { lazy } from '../../../common/lazy';
import { now } from '../../../common/timers';
import type { Refusals } from './refusals';
import type { Site, Turn, Use } from './use';
import type { WaitingRoom } from './waiting-room';

const loadRefusals = lazy(() => require('./refusals') as typeof import('./refusals'));
const loadWaitingRoom = lazy(() => require('./waiting-room') as typeof import('./waiting-room'));

/** A password that has not been sent for this long may have been changed. */
const IDLE = 1000;
/** An answer that took longer than this tells what the password was, not what it is. */
const SLOW_ANSWER = 2000;
/** Passing at this many sites proves a password that nobody asked for, since few sites need no login. */
const ENOUGH_SITES = 3;
const MOST_TRIALS = 3;

/**
 * Keeps one password from locking its account at one proxy. While it is in steady use and none is refused, every
 * request may send it at once. When it is new, has been idle or was refused, a trial goes first and the rest wait.
 */
export class LockoutGuard {
  /** The mechanism by which the password last proved right. */
  worksBy: string | undefined;
  readonly #sites = new BoundedMap<string, Site>(200);
  readonly #trials = new Set<Turn>();
  /** When the password was last sent in trust: to any site, or to the few for which alone it is trusted. */
  #usedAt = 0;
  readonly #usedAtSite = new Map<Site, number>();
  #serial = 0;
  #lastProof = 0;
  #lastRefused = 0;
  /** The newest turn that had been given when the last refusal came. */
  #underWay = 0;
  #hasPassed = false;
  /** Trials that may go beside those that hang. */
  #spareTrials = 0;
  #refusals: Refusals | undefined;
  #room: WaitingRoom | undefined;

  /**
   * Gives a turn, or undefined if the password must not be sent, or a promise after which to ask again.
   * `isFallback` is for a request that was refused by one scheme and goes on to the next.
   */
  admit(use: Use, isFallback = false): Turn | Promise<void> | undefined {
    const time = now();
    const site = this.#siteOf(use);
    const isClosed = site.refusedUntil > 0 && !isFallback && loadRefusals().isClosed(site, use, time);
    const isAllowed = !isClosed && (this.#refusals?.allows(site, use, time) ?? true);
    if (!isAllowed && !use.challenged) return undefined;
    const isTrusted = isAllowed && this.#renewTrust(site, time);
    // A trial that is still open may yet lift a refusal, by another scheme.
    if (!isTrusted && this.#trials.size >= this.#trialLimit) return this.#wait(use);
    if (!isAllowed) return undefined;
    const turn = { use, site, serial: ++this.#serial, isTrial: !isTrusted, sentAt: time };
    if (turn.isTrial) this.#trials.add(turn);
    return turn;
  }

  /** The request passed. `wasChecked` says that the proxy is known to have looked at the password. */
  passed(turn: Turn, wasChecked: boolean): void {
    const { site, serial } = turn;
    const time = now();
    site.passed = turn.use.resource;
    site.needsLogin ||= wasChecked;
    this.#hasPassed = true;
    if (serial < this.#lastRefused) return;
    if (site.refusedResource === undefined) site.refusedUntil = 0;
    if (site.needsLogin) this.#lastProof = Math.max(this.#lastProof, serial);
    if (site.needsLogin || this.#refusals?.isForgotten(time)) this.#refusals = undefined;
    if (!turn.isTrial || (time - turn.sentAt > SLOW_ANSWER && !this.#room?.awaits(turn))) return;
    if (site.needsLogin) this.#usedAt = time;
    else this.#trustFor(site, time);
  }

  /** The proxy looked at the password and said no. */
  refused(turn: Turn): void {
    const time = now();
    // A later request has passed, so the password is right and this site is barred.
    const refusals = turn.serial < this.#lastProof ? undefined : this.#distrust(turn);
    if (this.#room?.abandonCheck()) refusals?.note(time, 0, true);
    refusals?.add(turn, time, turn.serial > this.#underWay);
    this.#underWay = this.#serial;
    turn.site.needsLogin = true;
    loadRefusals().closeSite(turn, refusals?.pausedUntil, time);
  }

  /** The proxy said no, but perhaps to the scheme or an old nonce. `mayCount` if it may have seen a bad login. */
  doubted(turn: Turn, mayCount: boolean): void {
    if (turn.serial < this.#lastProof) return;
    const time = now();
    const isStrike = mayCount && (turn.isTrial || turn.serial > this.#underWay);
    const refusals = this.#distrust(turn);
    refusals.note(time, time - turn.sentAt, isStrike);
    if (this.#room?.abandonCheck() && mayCount) refusals.note(time, 0, true);
    this.#underWay = this.#serial;
  }

  /** The proxy hung up on the password. That may be a fault or its way to say no, so it counts once it is a habit. */
  hungUp(turn: Turn): void {
    if (!turn.isTrial) return this.doubted(turn, false);
    if ((this.#refusals?.strikes ?? 0) + 1 < MOST_TRIALS) this.doubted(turn, true);
    else this.refused(turn);
  }

  /** Must follow every turn, with or without a verdict. Those who wait go on in a later tick. */
  release(turn: Turn): void {
    if (!this.#trials.delete(turn)) return;
    this.#spareTrials = 0;
    this.#wake();
  }

  get #trialLimit(): number {
    return (this.#hasPassed && !this.#refusals ? 2 : 1) + this.#spareTrials;
  }

  #siteOf({ site }: Use): Site {
    return (
      this.#sites.get(site) ??
      this.#sites.set(site, {
        needsLogin: false,
        passed: undefined,
        refusedUntil: 0,
        refusedResource: undefined,
      })
    );
  }

  #renewTrust(site: Site, time: number): boolean {
    if (isRecent(this.#usedAt, time)) this.#usedAt = time;
    else if (isRecent(this.#usedAtSite.get(site) ?? 0, time)) this.#usedAtSite.set(site, time);
    else return false;
    return true;
  }

  #trustFor(site: Site, time: number): void {
    for (const [other, usedAt] of this.#usedAtSite)
      if (!isRecent(usedAt, time)) this.#usedAtSite.delete(other);
    if (this.#usedAtSite.set(site, time).size >= ENOUGH_SITES) this.#usedAt = time;
  }

  #distrust({ serial }: Turn): Refusals {
    this.#usedAt = 0;
    this.#usedAtSite.clear();
    this.#lastRefused = Math.max(this.#lastRefused, serial);
    return (this.#refusals ??= new (loadRefusals().Refusals)());
  }

  #wait(use: Use): Promise<void> {
    this.#room ??= new (loadWaitingRoom().WaitingRoom)(use, {
      trials: this.#trials,
      isProven: this.#hasPassed,
      refusals: () => this.#refusals,
      widen: () => {
        if (this.#trials.size + (this.#refusals?.strikes ?? 0) >= MOST_TRIALS) return;
        this.#spareTrials++;
        this.#wake();
      },
      checkPassed: () => {
        this.#usedAt = now();
        this.#dropTrials();
      },
      checkRefused: (took) => (this.#refusals ??= new (loadRefusals().Refusals)()).note(now(), took, true),
      notRefused: (trials) => {
        for (const trial of trials) this.passed(trial, trial.use.challenged);
        this.#dropTrials();
      },
    });
    return this.#room.opened;
  }

  #dropTrials(): void {
    this.#trials.clear();
    this.#wake();
  }

  #wake(): void {
    this.#room?.open();
    this.#room = undefined;
  }
}

/** False too if the clock has been set back. */
function isRecent(usedAt: number, time: number): boolean {
  return time >= usedAt && time - usedAt < IDLE;
}
