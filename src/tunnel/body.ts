/** Follows an HTTP/1 body as it passes, to find its end. It keeps none of it. */
export class BodyCounter {
  #remaining: number;
  #expects: 'nothing' | 'size' | 'trailer';
  #line = '';

  constructor(length: number | 'chunked') {
    this.#remaining = length === 'chunked' ? 0 : length;
    this.#expects = length === 'chunked' ? 'size' : 'nothing';
  }

  get done(): boolean {
    return this.#remaining === 0 && this.#expects === 'nothing';
  }

  /** Returns how many of these bytes belong to the body. */
  take(bytes: Buffer): number {
    let at = 0;
    while (at < bytes.length && !this.done) {
      if (this.#remaining > 0) {
        const count = Math.min(this.#remaining, bytes.length - at);
        this.#remaining -= count;
        at += count;
        continue;
      }
      const end = bytes.indexOf(10, at);
      // Only the start of a line matters, so an endless one costs no memory.
      if (this.#line.length < 32)
        this.#line += bytes.toString('latin1', at, Math.min(at + 32, end === -1 ? Infinity : end));
      if (end === -1) return bytes.length;
      at = end + 1;
      this.#endLine();
    }
    return at;
  }

  #endLine(): void {
    if (this.#expects === 'size') {
      const size = parseInt(this.#line, 16);
      if (size > 0) this.#remaining = size + '\r\n'.length;
      else this.#expects = 'trailer';
    } else if (this.#line.trim() === '') {
      this.#expects = 'nothing';
    }
    this.#line = '';
  }
}
