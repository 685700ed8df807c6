import { isSandboxed } from './realm';

const declared: (() => unknown)[] = [];

/**
 * Declares a part that loads on first need: `const loadSocks = lazy(() => require('./socks') as typeof import('./socks'))`.
 * The `require` has to be written out, so that bundlers can follow it.
 */
export function lazy<Part>(load: () => Part): () => Part {
  let part: Part | undefined;
  const get = (): Part => (part ??= load());
  if (isSandboxed) declared.push(get);
  return get;
}

/** Loads every part now, and those that they declare, in a test file whose `require` will not work later. */
export function loadEverything(): void {
  for (const load of declared) {
    try {
      load();
    } catch {
      // Whoever needs this part will meet the error.
    }
  }
}
