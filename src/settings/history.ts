import type { Options } from './options';

/** A value that one call has given an option. */
interface Layer {
  readonly value: unknown;
  /** Set when that call is undone. Until then only its undo knows it, so calls that nobody can undo leave no trace. */
  beneath?: Layer;
}

/** Lets each call of `configure()` be undone by itself, in any order. */
export class OptionHistory {
  readonly #layers: Map<string, Layer>;

  constructor(options: Options) {
    this.#layers = new Map(Object.entries(options).map(([name, value]) => [name, { value }]));
  }

  /** Has `configure` make the changes, and returns their undo. That leaves what later calls have set. */
  apply(changes: Options | undefined, configure: (changes: Options) => unknown): () => void {
    configure(changes as Options);
    const steps = Object.entries(changes ?? {}).map(([name, value]) => {
      const before = this.#layers.get(name) ?? { value: undefined };
      const layer: Layer = { value };
      this.#layers.set(name, layer);
      return { name, layer, before };
    });
    return () => {
      const inForce = steps.filter(({ name, layer }) => this.#inForce(name) === layer);
      for (const { layer, before } of steps) layer.beneath = before;
      if (inForce.length > 0)
        configure(Object.fromEntries(inForce.map(({ name }) => [name, this.#inForce(name).value])));
    };
  }

  #inForce(name: string): Layer {
    let layer = this.#layers.get(name) as Layer;
    while (Object.hasOwn(layer, 'beneath')) layer = layer.beneath as Layer;
    return layer;
  }
}
