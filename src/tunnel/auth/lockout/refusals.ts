import type { Site, Turn, Use } from './use';

const FIRST_PAUSE = 30_000;
/** How long Active Directory counts a bad login by default. */
const LONGEST_PAUSE = 30 * 60_000;
/** Domains commonly lock an account at the fifth bad login. */
const MOST_STRIKES = 4;

/**
 * The refusals that a password has met since it last proved right. Each may be a barred site or a bad login,
 * so a refusal closes its own site for a while, and a few of them close all.
 */
export class Refusals {
  /** The bad logins that the proxy may have counted. */
  strikes = 0;
  /** The longest that the proxy took to refuse, in milliseconds. */
  slowest = 0;
  #lastAt = 0;
  #pausedUntil = 0;
  #pauses = 0;
  /** Refusals at sites where the password used to work. */
  #reversals = 0;

  /** Whether a password may go to a site that has not refused it. The last strike is kept for where it has worked. */
  allows(site: Site, use: Use, time: number): boolean {
    // A request that waits to be asked shows, by passing, that the password is right.
    if (!use.challenged) return time >= Math.max(this.#pausedUntil, this.#lastAt + FIRST_PAUSE);
    if (time >= this.#pausedUntil) return true;
    return this.#reversals < 2 && this.strikes < MOST_STRIKES - (site.passed === undefined ? 1 : 0);
  }

  isForgotten(time: number): boolean {
    return time - this.#lastAt > LONGEST_PAUSE;
  }

  /** Notes a 407 that costs nothing, or a bad login that closes no site. */
  note(time: number, took: number, isStrike: boolean): void {
    this.#lastAt = time;
    this.slowest = Math.max(this.slowest, took);
    if (isStrike) this.strikes++;
  }

  /** `isFirst` says that the request left after the last refusal, as opposed to being under way when that came. */
  add({ site, isTrial, sentAt }: Turn, time: number, isFirst: boolean): void {
    const hadWorked = site.passed !== undefined;
    if (hadWorked) this.#reversals++;
    const hasRoom = this.strikes < MOST_STRIKES - 1;
    this.note(time, time - sentAt, isTrial || (hasRoom && (isFirst || hadWorked)));
    if (this.strikes >= MOST_STRIKES) this.#pausedUntil = time + LONGEST_PAUSE;
    else if (time >= this.#pausedUntil) this.#pausedUntil = time + FIRST_PAUSE * 4 ** this.#pauses++;
  }

  get pausedUntil(): number {
    return this.#pausedUntil;
  }
}

/** Closes a site after a refusal. If another resource there has just passed, only this one is closed. */
export function closeSite({ site, use }: Turn, until: number | undefined, time: number): void {
  const resource = withoutQuery(use.resource);
  const isRepeat = site.refusedResource === resource;
  const othersPass = site.passed !== undefined && withoutQuery(site.passed) !== resource;
  site.refusedResource = othersPass || isRepeat ? resource : undefined;
  site.refusedUntil = until ?? time + FIRST_PAUSE;
  site.passed = undefined;
}

export function isClosed(site: Site, use: Use, time: number): boolean {
  if (time >= site.refusedUntil) return false;
  return site.refusedResource === undefined || site.refusedResource === withoutQuery(use.resource);
}

function withoutQuery(resource: string): string {
  return resource.replace(/\?.*/s, '');
}
