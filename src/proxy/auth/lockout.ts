// Keeps a wrong or changed password from locking its account, which domains commonly do at the fifth bad login.
import { BoundedMap } from '../../common/bounded-map';
import { Deadline } from '../../common/deadline';
import { now } from '../../common/timers';

/** Says in an error why a password was not sent. */
export const RESTING =
  'a rejected password is not tried again for a while, so that the account does not lock (PROXYWIDE_LOCKOUT_GUARD=false turns that off)';

/** A password that has not been used for this long may have been changed. */
const IDLE_MS = 1000;
/** How long a refusal usually takes at most. */
const REFUSAL_MS = 2000;
/** After this many silent tunnels all may go: one more wrong password would lock the account anyway. */
const MOST_SILENCES = 4;
/** The rests after the first to fourth refusal in a row. The last is how long Active Directory counts a bad login. */
const RESTS_MS = [0, 1000, 30_000, 30 * 60_000];
/** A password that has worked may be refused only because the proxy's directory is down. */
const LONGEST_REST_IF_WORKED_MS = 30_000;
/** How long a site rests that refuses a password which has never worked there. */
const BARRED_SITE_MS = 30_000;
/** Passing at this many sites proves a password that nobody asked for, since few sites need no login. */
const ENOUGH_SITES = 3;
/** The refusals after which only a site where the password has worked may still try it at once. */
const MOST_REFUSALS = 3;

/** What a request wants to send a password for. A proxy may bar a site or a page with the 407 of a wrong password. */
export interface LoginRequest {
  /** The target, as `host:port`. */
  readonly site: string;
  /** The URL, or the site again for a tunnel. */
  readonly url: string;
  /** It is plain HTTP, so the proxy's consent shows only when the origin has answered. */
  readonly isForwarded: boolean;
  /** The proxy has asked this request for a login, so its passing proves the password. */
  readonly challenged: boolean;
  /** The request was refused by one scheme or nonce, and goes on to the next. */
  readonly isRetry: boolean;
}

/** Leave for one request to send the password. */
export interface Permit extends LoginRequest {
  readonly guard: LockoutGuard;
  /** The number of refusals that the guard had counted, in all, when it gave the permit. */
  readonly epoch: number;
  /** The request tries the password for the others. */
  readonly isTrial: boolean;
}

/**
 * Guards one password at one proxy. While it is trusted, every request sends it at once. When it is new or was
 * refused, one request tries it first and the others wait for that login. So do tunnels when it has been idle.
 */
export class LockoutGuard {
  /** The mechanism by which the password last proved right. */
  worksBy: string | undefined;
  /** The permits of the requests that are trying the password, each with the limit on its silence. */
  readonly #trials = new Map<Permit, Deadline>();
  readonly #waiting: (() => void)[] = [];
  /** For each site: `worked`, or the time until which it counts as barred. */
  readonly #sites = new BoundedMap<string, 'worked' | number>(500);
  readonly #onRefusal: () => void;
  #epoch = 0;
  #hasWorked = false;
  /** The trials that have had no answer in time, since the last that had one. */
  #silences = 0;
  /** What forwarded requests go by. It lasts until a refusal. */
  #lastingTrust = new Trust();
  /** What tunnels go by. It also ends with a pause. */
  #recentTrust = new Trust();
  #usedAt = 0;
  #refusals = new Refusals();

  constructor(onRefusal: () => void) {
    this.#onRefusal = onRefusal;
  }

  /** Gives a permit if the password is trusted, and so needs no trial and no wait. */
  tryAcquire(request: LoginRequest): Permit | undefined {
    const trust = request.isForwarded ? this.#lastingTrust : this.#trustUnlessIdle();
    if (!trust.covers(request.site) || !this.#isAllowed(request)) return undefined;
    if (!request.isForwarded) this.#usedAt = now();
    return { ...request, guard: this, epoch: this.#epoch, isTrial: false };
  }

  /** Waits for the request's turn. Undefined if the password must not be sent. `onWait` is called before each wait. */
  async acquire(request: LoginRequest, onWait?: () => void): Promise<Permit | undefined> {
    for (;;) {
      const trusted = this.tryAcquire(request);
      if (trusted) return trusted;
      // Also a request that is not allowed waits, since a trial may yet succeed by another scheme.
      if (!this.#mustWait(request)) break;
      onWait?.();
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    if (!this.#isAllowed(request)) return undefined;
    const permit = { ...request, guard: this, epoch: this.#epoch, isTrial: true };
    this.#trials.set(permit, this.#silenceLimit(permit));
    return permit;
  }

  /** Whether a request that is trying the password has had a 407, and so may need a new connection. */
  get hasChallengedTrial(): boolean {
    return [...this.#trials.keys()].some(({ challenged }) => challenged);
  }

  /** Gives a trial its time anew, as the next round of its handshake goes out. */
  sending(permit: Permit): void {
    this.#trials.get(permit)?.clear();
    if (this.#trials.has(permit)) this.#trials.set(permit, this.#silenceLimit(permit));
  }

  /** The request passed. `provenBy` names the mechanism, if the proxy is known to have checked the password. */
  passed({ site, epoch, isForwarded }: Permit, provenBy: string | undefined): void {
    const isProof = provenBy !== undefined;
    if (isProof) this.worksBy = provenBy;
    this.#sites.set(site, 'worked');
    if (epoch !== this.#epoch) return;
    if (isProof) this.#refusals = new Refusals();
    this.#silences = 0;
    this.#lastingTrust.extend(site, isProof);
    this.#hasWorked ||= isProof;
    // An origin may answer long after the login, which tells what the password was and not what it is.
    if (isForwarded) return;
    this.#trustUnlessIdle().extend(site, isProof);
    this.#usedAt = now();
  }

  /** The proxy said no. Requests that were under way together in good faith count as one refusal. */
  refused(permit: Permit): void {
    const time = now();
    const hasWorked = this.#sites.get(permit.site) === 'worked';
    if (!hasWorked) this.#sites.set(permit.site, time + BARRED_SITE_MS);
    const refusals = this.#refusals;
    const isNew = permit.epoch === this.#epoch || permit.isTrial;
    // A retry is one more bad login, and so counts as a page of its own.
    if (isNew || refusals.count > 0) refusals.pages.add(permit.isRetry ? permit : pageOf(permit));
    if (!isNew) return;
    refusals.hadWorked ||= hasWorked;
    this.#hasWorked ||= hasWorked;
    const restMs = RESTS_MS[Math.min(refusals.count++, RESTS_MS.length - 1)] as number;
    refusals.restsUntil = time + (this.#hasWorked ? Math.min(restMs, LONGEST_REST_IF_WORKED_MS) : restMs);
    this.#epoch++;
    this.#distrust();
    for (const trial of this.#trials.keys()) this.sending(trial);
    this.#onRefusal();
  }

  /** The proxy hung up on the password. That may be a fault or its way to say no, so only a habit counts. */
  hungUp(permit: Permit): void {
    this.#distrust();
    if (permit.isTrial && ++this.#refusals.hangUps >= MOST_REFUSALS) this.refused(permit);
  }

  /** Must follow every permit, with or without a verdict. Those who wait go on in a later tick. */
  release(permit: Permit): void {
    this.#trials.get(permit)?.clear();
    this.#trials.delete(permit);
    if (permit.isTrial) for (const wake of this.#waiting.splice(0)) wake();
  }

  /** Whether the refusals so far leave room for a try. During a rest, only pages that have not refused get one. */
  #isAllowed(request: LoginRequest): boolean {
    const { count, pages, hadWorked, restsUntil } = this.#refusals;
    if (this.#awaitsChallenge(request)) return false;
    if (request.isRetry) return count < MOST_REFUSALS;
    const [site, time] = [this.#sites.get(request.site), now()];
    if (typeof site === 'number' && time < site) return false;
    if (time >= restsUntil) return true;
    if (pages.has(pageOf(request))) return false;
    if (site === 'worked') return !hadWorked || pages.size === 1;
    return !hadWorked && pages.size < MOST_REFUSALS;
  }

  /** After a refusal a request waits to be asked, so that its outcome says something of the password. */
  #awaitsChallenge({ challenged }: LoginRequest): boolean {
    return this.#refusals.count > 0 && !challenged;
  }

  /** A trial that was not challenged speaks for its own site alone, so one to another site may go beside it. */
  #mustWait(request: LoginRequest): boolean {
    const [trial, second] = this.#trials.keys();
    if (trial === undefined || this.#awaitsChallenge(request)) return false;
    const goesBeside = !second && !request.challenged && !trial.challenged && trial.site !== request.site;
    return !goesBeside || this.#silences > 0;
  }

  /** The recent trust, which ends with a pause, and if the clock is set back. */
  #trustUnlessIdle(): Trust {
    const idleMs = now() - this.#usedAt;
    if (idleMs < 0 || (idleMs >= IDLE_MS && this.#trials.size === 0)) this.#recentTrust = new Trust();
    return this.#recentTrust;
  }

  #distrust(): void {
    this.#lastingTrust = new Trust();
    this.#recentTrust = new Trust();
    this.#silences = 0;
  }

  /**
   * A forwarded request's silence is most likely its origin's, and lets all such requests go. A tunnel's may as well
   * be a slow refusal, so it lets one more go, and later still if the password has just been refused.
   */
  #silenceLimit(permit: Permit): Deadline {
    const onSilence = (): void => {
      if (permit.isForwarded) {
        this.#lastingTrust.isGeneral = true;
      } else if (++this.#silences >= MOST_SILENCES) {
        this.#recentTrust.isGeneral = true;
        this.#usedAt = now();
      }
      this.release(permit);
    };
    const isSuspect = !permit.isForwarded && this.#refusals.count > 0;
    return new Deadline(isSuspect ? REFUSAL_MS * MOST_SILENCES : REFUSAL_MS, onSilence).unref();
  }
}

/** The sites to which a password may go without a trial. */
class Trust {
  /** It may go to any. */
  isGeneral = false;
  readonly #sites = new Set<string>();

  covers(site: string): boolean {
    return this.isGeneral || this.#sites.has(site);
  }

  extend(site: string, isProof: boolean): void {
    this.isGeneral ||= isProof || this.#sites.add(site).size >= ENOUGH_SITES;
  }
}

/** The refusals since the password last proved right. */
class Refusals {
  count = 0;
  readonly pages = new Set<string | Permit>();
  /** One came from a site where the password had worked. */
  hadWorked = false;
  restsUntil = 0;
  hangUps = 0;
}

function pageOf({ url }: LoginRequest): string {
  return url.replace(/\?.*/s, '');
}
