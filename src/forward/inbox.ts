const NOTHING_TO_ACKNOWLEDGE = (): void => {};

/** The bytes of a client's write that have not been dealt with. The client writes again once it is acknowledged. */
export class Inbox {
  /** In reverse order, since an array is slow to take from at its start. */
  #chunks: Buffer[] = [];
  #done: (() => void) | undefined;

  get isEmpty(): boolean {
    return this.#chunks.length === 0;
  }

  /** The next chunk. The inbox must not be empty. */
  get next(): Buffer {
    return this.#chunks[this.#chunks.length - 1] as Buffer;
  }

  fill(chunks: Buffer[], done: () => void): void {
    this.#chunks = chunks.reverse();
    this.#done = done;
  }

  /** Removes the first `size` bytes of the next chunk. */
  consume(size: number): void {
    const chunk = this.#chunks.pop() as Buffer;
    if (size < chunk.length) this.#chunks.push(chunk.subarray(size));
  }

  putBack(bytes: Buffer): void {
    this.#chunks.push(bytes);
  }

  /** The acknowledgement, if it is still owed. The caller now owes it. */
  takeDone(): (() => void) | undefined {
    const done = this.#done;
    this.#done = undefined;
    return done;
  }

  /** Hands over all that is left. */
  takeAll(): [bytes: Buffer, done: () => void] {
    return [Buffer.concat(this.#chunks.splice(0).reverse()), this.takeDone() ?? NOTHING_TO_ACKNOWLEDGE];
  }
}
