const NOTHING_TO_ACKNOWLEDGE = (): void => {};

/** The bytes of a client's write that have not been dealt with. The client writes again once it is acknowledged. */
export class Inbox {
  #chunks: Buffer[] = [];
  #done: (() => void) | undefined;

  get isEmpty(): boolean {
    return this.#chunks.length === 0;
  }

  /** The next chunk. The inbox must not be empty. */
  get next(): Buffer {
    return this.#chunks[0] as Buffer;
  }

  fill(chunks: Buffer[], done: () => void): void {
    this.#chunks = chunks;
    this.#done = done;
  }

  /** Removes the first `size` bytes of the next chunk. */
  consume(size: number): void {
    const chunk = this.next;
    if (size === chunk.length) this.#chunks.shift();
    else this.#chunks[0] = chunk.subarray(size);
  }

  putBack(bytes: Buffer): void {
    this.#chunks.unshift(bytes);
  }

  /** The acknowledgement, if it is still owed. The caller now owes it. */
  takeDone(): (() => void) | undefined {
    const done = this.#done;
    this.#done = undefined;
    return done;
  }

  /** Hands over all that is left. */
  takeAll(): [bytes: Buffer, done: () => void] {
    return [Buffer.concat(this.#chunks.splice(0)), this.takeDone() ?? NOTHING_TO_ACKNOWLEDGE];
  }
}
