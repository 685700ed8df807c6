// Each route has its own pool, so no connection serves two. A host's pools belong to one generation, and are dropped
// when a request brings the next: after a change of settings, or after a freeze.
import { clearInterval, monotonicNow, now, setInterval } from '../../common/timers';
import { isDirect } from '../../routing/decision';
import type { DialContext } from '../dial-context';

/** The generation of direct connections, which neither of those events ends. */
export const DIRECT = 'direct';

const BEAT_MS = 250;
const FREEZE_MS = 4000;
/** The heartbeat stops after this long without a routed request, which then counts as a freeze. */
const IDLE_MS = 600_000;

let heart: NodeJS.Timeout | undefined;
// By the wall clock, since the monotonic one may stand still with the process.
let lastBeat = 0;
let lastRequest = 0;
/** Stands for the time since the last freeze. It differs between copies of the package too. */
let epoch = '';
let latest = { key: '', epoch, generation: '' };

/**
 * The generation of a request's pool. A process that is frozen, as between Lambda invocations, cannot see a proxy drop
 * its tunnels, and would write its next request into a dead one. So a heartbeat runs, and a gap in it starts a new epoch.
 */
export function generationOf({ routing, toProxy }: Pick<DialContext, 'routing' | 'toProxy'>): string {
  if (isDirect(routing) && !toProxy) return DIRECT;
  // After a thaw, a request can come before any timer.
  lastRequest = beat();
  heart ??= setInterval(() => beat() - lastRequest > IDLE_MS && stopHeartbeat(), BEAT_MS).unref();
  const { key } = routing;
  if (latest.key !== key || latest.epoch !== epoch) latest = { key, epoch, generation: `${key}@${epoch}` };
  return latest.generation;
}

export function stopHeartbeat(): void {
  clearInterval(heart);
  heart = undefined;
}

function beat(): number {
  const time = now();
  if (time - lastBeat > BEAT_MS + FREEZE_MS) epoch = monotonicNow().toFixed(3);
  return (lastBeat = time);
}
