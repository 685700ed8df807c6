import { setImmediate } from '../../common/timers';

/** Lets the event loop run once, so that two pieces of work do not add up to one long stall. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
