import type { InternalOptions } from './options';

/** The value that one call has given an option. */
interface Layer {
  value: unknown;
  isUndone: boolean;
  /** Set when that call is undone. Until then only its undo knows it, so a call that nobody can undo leaves no trace. */
  beneath: Layer | undefined;
}

/** The options in force, after calls of `configure()` that can each be undone, in any order. */
export class OptionHistory {
  readonly #top = new Map<PropertyKey, Layer>();

  options(): InternalOptions {
    return Object.fromEntries([...this.#top].map(([name, { value }]) => [name, value]));
  }

  isEmpty(): boolean {
    return this.#top.size === 0;
  }

  /** Makes the changes, and returns their undo. That leaves what later calls have set, and keeps no value. */
  apply(changes: InternalOptions): () => void {
    const steps = Reflect.ownKeys(changes).map((name) => {
      const layer: Layer = { value: Reflect.get(changes, name), isUndone: false, beneath: undefined };
      const before = this.#top.get(name);
      this.#top.set(name, layer);
      return { name, layer, before };
    });
    return () => {
      for (const { name, layer, before } of steps.splice(0)) {
        Object.assign(layer, { value: undefined, isUndone: true, beneath: inForce(before) });
        const top = inForce(this.#top.get(name));
        if (top) this.#top.set(name, top);
        else this.#top.delete(name);
      }
    };
  }
}

function inForce(top: Layer | undefined): Layer | undefined {
  let layer = top;
  while (layer?.isUndone) layer = layer.beneath;
  return layer;
}
