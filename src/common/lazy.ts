/**
 * Declares a part that loads on first need: `const socks = lazy(() => require('./socks') as typeof import('./socks'))`.
 * The `require` has to be written out, so that bundlers can follow it.
 */
export function lazy<Part>(load: () => Part): () => Part {
  let part: Part | undefined;
  return () => (part ??= load());
}
