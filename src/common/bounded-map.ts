/**
 * A cache that holds at most twice `limit` entries and keeps those in use. It has two generations:
 * when the young one is full it becomes the old one, so no operation has to find the oldest entry.
 */
export class BoundedMap<Key, Value> {
  readonly #limit: number;
  #young = new Map<Key, Value>();
  #old = new Map<Key, Value>();

  constructor(limit: number) {
    this.#limit = limit;
  }

  get(key: Key): Value | undefined {
    let value = this.#young.get(key);
    if (value === undefined && (value = this.#old.get(key)) !== undefined) this.set(key, value);
    return value;
  }

  set(key: Key, value: Value): Value {
    if (this.#young.size >= this.#limit && !this.#young.has(key)) {
      this.#old = this.#young;
      this.#young = new Map();
    }
    this.#young.set(key, value);
    return value;
  }

  delete(key: Key): void {
    this.#young.delete(key);
    this.#old.delete(key);
  }
}
