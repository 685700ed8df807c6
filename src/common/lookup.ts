import dns from 'node:dns';
import type { LookupFunction } from 'node:net';
import { descriptorShortage } from './errors';

type Callback = Parameters<LookupFunction>[2];

/** The callers that wait for each question that the system has not answered yet. */
const waiting = new Map<string, Callback[]>();

/**
 * Looks a name up as `dns.lookup()` does, once for all who ask while the answer is on its way. Node runs only two
 * look-ups at a time, so one for each connection of a burst would queue for seconds.
 */
export const sharedLookup: LookupFunction = (host, options, callback) => {
  const question = `${host} ${JSON.stringify(options)}`;
  if (waiting.get(question)?.push(callback)) return;
  const callbacks = [callback];
  const answer: Callback = (error, ...addresses) => {
    // With no descriptor left, glibc reports that the name does not exist.
    const failure = error && (descriptorShortage() ?? error);
    waiting.delete(question);
    for (const each of callbacks) each(failure, ...addresses);
  };
  waiting.set(question, callbacks);
  try {
    dns.lookup(host, options, answer);
  } catch (error) {
    process.nextTick(answer, error);
  }
};

/** Whether any {@link sharedLookup} has yet to be answered. The system's resolver has a time limit of its own. */
export function isLookupPending(): boolean {
  return waiting.size > 0;
}
