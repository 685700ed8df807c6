/** The name under which a script asks for this machine's own addresses. */
export const OWN_ADDRESSES = '';

/** Gives a name's addresses, joined by `;`. Undefined stops the run, whose result then does not count. */
export type Lookup = (name: string) => string | undefined;

/** Work for the engine. `id` tells the scripts apart. */
export type Job =
  | { readonly kind: 'load'; readonly id: number; readonly text: string }
  | { readonly kind: 'call'; readonly id: number; readonly url: string; readonly host: string }
  | { readonly kind: 'unload'; readonly id: number };

export type Outcome =
  /** `result` is what a call returned, if that was a string. */
  | { readonly kind: 'done'; readonly result?: string }
  | { readonly kind: 'stopped' }
  | { readonly kind: 'not loaded' }
  /** `problem` ends the sentence "the script ...". */
  | { readonly kind: 'failed'; readonly problem: string };

/** What the worker thread posts. */
export type Report = Outcome | { readonly kind: 'lookup'; readonly name: string };
