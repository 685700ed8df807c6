// Keeps a wrong or changed password from locking its account, which domains commonly do at the fifth bad login.
import { BoundedMap } from '../../common/bounded-map';
import { Deadline } from '../../common/deadline';
import { now } from '../../common/timers';

/** Says in an error why a password was not sent. */
export const RESTING =
  'a rejected password is not tried again for a while, so that the account does not lock (PROXYWIDE_LOCKOUT_GUARD=false turns that off)';

/** A password that has not been used for this long may have been changed. */
const IDLE_MS = 1000;
/** How long a refusal may take. A longer silence is the origin's, and a later answer is old news. */
const REFUSAL_MS = 2000;
/** The rests after the first to fourth refusal in a row. The last is how long Active Directory counts a bad login. */
const RESTS_MS = [0, 1000, 30_000, 30 * 60_000];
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
  /** The proxy has asked this request for a login, so its passing proves the password. */
  readonly challenged: boolean;
  /** The request was refused by one scheme or nonce, and goes on to the next. */
  readonly isRetry?: boolean;
}

/** Leave for one request to send the password. */
export interface Permit extends LoginRequest {
  readonly sentAt: number;
  /** The number of refusals that the guard had counted, in all, when it gave the permit. */
  readonly epoch: number;
}

/**
 * Guards one password at one proxy. While it is in steady use, every request sends it at once. When it is new, has
 * been idle or was refused, one request tries it first, and the others wait for that login, for 2 s at most.
 */
export class LockoutGuard {
  /** The mechanism by which the password last proved right. */
  worksBy: string | undefined;
  /** The permits of the requests that are trying the password, each with the limit on its silence. */
  readonly #trials = new Map<Permit, Deadline>();
  readonly #waiting: (() => void)[] = [];
  #epoch = 0;
  /** For each site: `worked`, or the time until which it counts as barred. */
  readonly #sites = new BoundedMap<string, 'worked' | number>(500);
  #trust = noTrust();
  #refusals = noRefusals();

  /** Gives a permit, or undefined if the password must not be sent, or a promise after which to ask again. */
  admit(request: LoginRequest): Permit | Promise<void> | undefined {
    // After a refusal a request waits to be asked, so that its outcome says something of the password.
    if (this.#refusals.count > 0 && !request.challenged) return undefined;
    const time = now();
    const isAllowed = this.#isAllowed(request, time);
    const isTrusted = isAllowed && this.#spendTrust(request.site, time);
    // Also a request that is not allowed waits, since a trial may yet succeed by another scheme.
    if (!isTrusted && this.#mustWait(request)) return new Promise((resolve) => this.#waiting.push(resolve));
    if (!isAllowed) return undefined;
    const permit = { ...request, sentAt: time, epoch: this.#epoch };
    if (!isTrusted) this.#trials.set(permit, this.#silenceLimit(permit));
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

  /** The request passed. `isProof` says that the proxy is known to have checked the password. */
  passed({ site, sentAt, epoch }: Permit, isProof: boolean): void {
    this.#sites.set(site, 'worked');
    if (epoch !== this.#epoch) return;
    if (isProof) this.#refusals = noRefusals();
    const time = now();
    const trust = this.#trustAt(time);
    trust.usedAt = time;
    // A late answer tells what the password was, not what it is. It lets one request take its place, and no burst.
    if (time - sentAt > REFUSAL_MS) trust.spareRequests++;
    else if (isProof || trust.isGeneral || trust.sites.add(site).size >= ENOUGH_SITES) trust.isGeneral = true;
  }

  /** The proxy said no. Requests that were under way together in good faith count as one refusal. */
  refused(permit: Permit): void {
    const time = now();
    const hasWorked = this.#sites.get(permit.site) === 'worked';
    if (!hasWorked) this.#sites.set(permit.site, time + BARRED_SITE_MS);
    const refusals = this.#refusals;
    const isNew = permit.epoch === this.#epoch || this.#trials.has(permit);
    // A retry is one more bad login, and so counts as a page of its own.
    if (isNew || refusals.count > 0) refusals.pages.add(permit.isRetry ? permit : pageOf(permit));
    if (!isNew) return;
    refusals.hadWorked ||= hasWorked;
    refusals.restsUntil = time + (RESTS_MS[Math.min(refusals.count++, RESTS_MS.length - 1)] as number);
    this.#trust = noTrust();
    this.#epoch++;
  }

  /** The proxy hung up on the password. That may be a fault or its way to say no, so only a habit counts. */
  hungUp(permit: Permit): void {
    this.#trust = noTrust();
    if (this.#trials.has(permit) && ++this.#refusals.hangUps >= MOST_REFUSALS) this.refused(permit);
  }

  /** Must follow every permit, with or without a verdict. Those who wait go on in a later tick. */
  release(permit: Permit): void {
    this.#trials.get(permit)?.clear();
    if (this.#trials.delete(permit)) for (const wake of this.#waiting.splice(0)) wake();
  }

  /** Whether the refusals so far leave room for a try. During a rest, only pages that have not refused get one. */
  #isAllowed(request: LoginRequest, time: number): boolean {
    const { count, pages, hadWorked, restsUntil } = this.#refusals;
    if (request.isRetry) return count < MOST_REFUSALS;
    const site = this.#sites.get(request.site);
    if (typeof site === 'number' && time < site) return false;
    if (time >= restsUntil) return true;
    if (pages.has(pageOf(request))) return false;
    if (site === 'worked') return !hadWorked || pages.size === 1;
    return !hadWorked && pages.size < MOST_REFUSALS;
  }

  /** Whether the password may go to a site without a trial. That counts as its use. */
  #spendTrust(site: string, time: number): boolean {
    const trust = this.#trustAt(time);
    if (trust.isGeneral || trust.sites.has(site)) trust.usedAt = time;
    else if (trust.spareRequests > 0) trust.spareRequests--;
    else return false;
    return true;
  }

  /** The trust that is left at this time. It ends with a pause, and if the clock is set back. */
  #trustAt(time: number): Trust {
    const idleMs = time - this.#trust.usedAt;
    if (idleMs < 0 || (idleMs >= IDLE_MS && this.#trials.size === 0)) this.#trust = noTrust();
    return this.#trust;
  }

  /** A trial that was not challenged speaks for its own site alone, so one to another site may go beside it. */
  #mustWait({ site, challenged }: LoginRequest): boolean {
    const [trial, second] = this.#trials.keys();
    return (
      trial !== undefined && (second !== undefined || challenged || trial.challenged || trial.site === site)
    );
  }

  #silenceLimit(permit: Permit): Deadline {
    const consent = (): void => {
      this.#trust = { ...noTrust(), usedAt: now(), isGeneral: true };
      this.release(permit);
    };
    return new Deadline(REFUSAL_MS, consent).unref();
  }
}

/** How far a password is trusted since the last pause or refusal. */
interface Trust {
  usedAt: number;
  /** It may go to any site, and not only to `sites`. */
  isGeneral: boolean;
  readonly sites: Set<string>;
  spareRequests: number;
}

function noTrust(): Trust {
  return { usedAt: 0, isGeneral: false, sites: new Set(), spareRequests: 0 };
}

/** The refusals since the password last proved right. */
interface Refusals {
  count: number;
  readonly pages: Set<string | Permit>;
  /** One came from a site where the password had worked. */
  hadWorked: boolean;
  restsUntil: number;
  hangUps: number;
}

function noRefusals(): Refusals {
  return { count: 0, pages: new Set(), hadWorked: false, restsUntil: 0, hangUps: 0 };
}

function pageOf({ url }: LoginRequest): string {
  return url.replace(/\?.*/s, '');
}
