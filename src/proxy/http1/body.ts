/** How a body is delimited: by its size in bytes, in chunks, or by the end of the connection (`Infinity`). */
export type BodyLength = number | 'chunked';

/** The part of the chunked coding (RFC 9112 7.1) that the next byte belongs to. */
type Part =
  | 'size start'
  | 'size'
  | 'after size'
  | 'extension'
  | 'size LF'
  | 'data CR'
  | 'data LF'
  | 'trailer start'
  | 'trailer'
  | 'trailer LF'
  | 'last LF'
  | 'end'
  | 'broken';

const [TAB, LF, CR, SPACE, SEMICOLON] = [9, 10, 13, 32, 59];

/** Follows an HTTP/1 body as it passes, to find its end. It keeps none of it. */
export class BodyCounter {
  #remaining: number;
  #part: Part;
  #chunkSize = 0;

  /** `NaN` stands for a length that cannot be read. */
  constructor(length: BodyLength) {
    this.#remaining = length === 'chunked' ? 0 : length;
    this.#part = length === 'chunked' ? 'size start' : Number.isNaN(length) ? 'broken' : 'end';
  }

  get done(): boolean {
    return this.#remaining === 0 && this.#part === 'end';
  }

  /** The framing is faulty, so two readers may see different ends. All further bytes count as body. */
  get broken(): boolean {
    return this.#part === 'broken';
  }

  /** Reads from offset `from`, and returns the offset after the last byte that belongs to the body. */
  take(bytes: Buffer, from = 0): number {
    let at = from;
    while (at < bytes.length && !this.done) {
      if (this.#part === 'broken') return bytes.length;
      if (this.#remaining > 0) {
        const count = Math.min(this.#remaining, bytes.length - at);
        this.#remaining -= count;
        at += count;
      } else {
        this.#part = this.#after(bytes[at++] as number);
      }
    }
    return at;
  }

  #after(byte: number): Part {
    switch (this.#part) {
      case 'size start':
        return this.#addDigit(byte) ?? 'broken';
      case 'size':
        return this.#addDigit(byte) ?? afterSize(byte);
      case 'after size':
        return afterSize(byte);
      case 'extension':
        return inLine(byte, 'extension', 'size LF');
      case 'size LF':
        return byte === LF ? this.#startChunk() : 'broken';
      case 'data CR':
        return byte === CR ? 'data LF' : 'broken';
      case 'data LF':
        return byte === LF ? 'size start' : 'broken';
      case 'trailer start':
        return inLine(byte, 'trailer', 'last LF');
      case 'trailer':
        return inLine(byte, 'trailer', 'trailer LF');
      case 'trailer LF':
        return byte === LF ? 'trailer start' : 'broken';
      default:
        return byte === LF ? 'end' : 'broken';
    }
  }

  /** Undefined if the byte is no hexadecimal digit. */
  #addDigit(byte: number): Part | undefined {
    const lower = byte | 0x20;
    const digit =
      byte >= 0x30 && byte <= 0x39 ? byte - 0x30 : lower >= 0x61 && lower <= 0x66 ? lower - 0x57 : -1;
    if (digit === -1) return undefined;
    this.#chunkSize = this.#chunkSize * 16 + digit;
    return Number.isSafeInteger(this.#chunkSize) ? 'size' : 'broken';
  }

  #startChunk(): Part {
    this.#remaining = this.#chunkSize;
    this.#chunkSize = 0;
    return this.#remaining > 0 ? 'data CR' : 'trailer start';
  }
}

function afterSize(byte: number): Part {
  if (byte === CR) return 'size LF';
  if (byte === SEMICOLON) return 'extension';
  return byte === SPACE || byte === TAB ? 'after size' : 'broken';
}

function inLine(byte: number, within: Part, atEnd: Part): Part {
  return byte === CR ? atEnd : byte === LF || byte === 0 ? 'broken' : within;
}
