/** How a body is delimited: by its size in bytes, in chunks, or by the end of the connection (`Infinity`). */
export type BodyLength = number | 'chunked';

/** The lines of the chunked coding (RFC 9112 7.1). Each pattern also fits every beginning of its line. */
const LINES = {
  size: /^[\da-f]+[ \t]*(?:;[^\0\r\n]*)?(?:\r\n?)?$/i,
  'data end': /^\r\n?$/,
  trailer: /^[^\0\r\n]*(?:\r\n?)?$/,
};
const MAX_LINE_BYTES = 64 * 1024;
const LF = 10;

/** Follows an HTTP/1 body as it passes, to find its end. It keeps none of its data. */
export class BodyCounter {
  /** The bytes of data that are still to come, in the body or in its present chunk. */
  #remaining: number;
  /** What follows them. */
  #next: keyof typeof LINES | 'end' | 'broken';
  #line = '';

  /** `NaN` stands for a length that cannot be read. */
  constructor(length: BodyLength) {
    this.#remaining = length === 'chunked' ? 0 : length;
    if (length === 'chunked') this.#next = 'size';
    else this.#next = Number.isNaN(length) ? 'broken' : 'end';
  }

  get done(): boolean {
    return this.#remaining === 0 && this.#next === 'end';
  }

  /** The framing is faulty, so two readers may see different ends. All further bytes count as body. */
  get broken(): boolean {
    return this.#next === 'broken';
  }

  /** Reads from offset `from`, and returns the offset after the last byte that belongs to the body. */
  take(bytes: Buffer, from = 0): number {
    let at = from;
    while (at < bytes.length && !this.done) {
      if (this.#next === 'broken') return bytes.length;
      if (this.#remaining > 0) {
        const count = Math.min(this.#remaining, bytes.length - at);
        this.#remaining -= count;
        at += count;
      } else {
        const byte = bytes[at++] as number;
        this.#line += String.fromCharCode(byte);
        if (byte === LF || at === bytes.length) this.#readLine();
      }
    }
    return at;
  }

  /** Checks the line as far as it has come, and moves on if it is whole. */
  #readLine(): void {
    const line = this.#line;
    const kind = this.#next as keyof typeof LINES;
    const size = kind === 'size' ? parseInt(line, 16) : 0;
    if (line.length > MAX_LINE_BYTES || !LINES[kind].test(line) || !Number.isSafeInteger(size)) {
      this.#next = 'broken';
    } else if (line.endsWith('\n')) {
      this.#line = '';
      this.#remaining = size;
      if (kind === 'size') this.#next = size > 0 ? 'data end' : 'trailer';
      else if (kind === 'data end') this.#next = 'size';
      else if (line === '\r\n') this.#next = 'end';
    }
  }
}
