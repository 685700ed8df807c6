// This folder is the one place that parses HTTP. Node's parser is not used: it is a private part, it refuses
// replies that curl and lenient clients take, and it hands out decoded parts where a proxy must pass bytes on.
import { type Head, RequestHead, ResponseHead } from './head';

/** One kind of head. Both patterns let empty lines come first (RFC 9112 2.2). */
export interface Grammar<Kind extends Head> {
  /** Fits the first bytes of such a head, however few. */
  readonly opening: RegExp;
  readonly startLine: RegExp;
  readonly Head: new (text: string, startLine: RegExpExecArray) => Kind;
}

export const REQUEST: Grammar<RequestHead> = {
  opening: /^[\r\n]*(?:[\w!#$%&'*+.^`|~-]+(?: |$)|$)/,
  startLine: /^[\r\n]*([\w!#$%&'*+.^`|~-]+) ([^ \r\n]+) (HTTP\/1\.[01])\r?\n/,
  Head: RequestHead,
};

/** For a connection that may carry another protocol, whose first word must not be left waiting for more. */
export const LIKELY_REQUEST: Grammar<RequestHead> = { ...REQUEST, opening: /^[\r\n]*(?:[A-Z-]+(?: |$)|$)/ };

export const RESPONSE: Grammar<ResponseHead> = {
  opening: /^[\r\n]*(?:HTTP\/|(?:H|HT|HTT|HTTP)?$)/,
  startLine: /^[\r\n]*(HTTP\/\d(?:\.\d)?) +([1-9]\d\d)([ \t][^\n]*?)?\r?\n/,
  Head: ResponseHead,
};

/** Why a reader has no head to give. */
export type NoHead = 'incomplete' | 'not-http' | 'too-long';

const [LF, CR] = [10, 13];
/** How many of the first bytes are held against a grammar's `opening`. */
const OPENING = 32;

/** Reads one head after another from a stream of bytes. The outcome is the same however they are cut up. */
export class HeadReader<Kind extends Head> {
  /** After a head: the offset that follows it in the bytes last read. */
  end = 0;
  readonly #grammar: Grammar<Kind>;
  readonly #limit: number;
  #text = '';
  /** The lines that have ended, empty ones at the start aside. */
  #lineCount = 0;
  /** What the present line holds so far. */
  #line: 'nothing' | 'CR' | 'text' = 'nothing';

  /** `limit` is the size in bytes of the largest head. */
  constructor(grammar: Grammar<Kind>, limit: number) {
    this.#grammar = grammar;
    this.#limit = limit;
  }

  /** Short of a head, all of the bytes are taken, and {@link giveUp} returns them. */
  read(bytes: Buffer, from = 0): Kind | NoHead {
    const [known, hadStartLine] = [this.#text.length, this.#lineCount > 0];
    const end = this.#findEnd(bytes, from);
    if (end !== -1 && known + end - from <= this.#limit) {
      const text = this.#text + bytes.toString('latin1', from, end);
      const startLine = this.#grammar.startLine.exec(text);
      if (startLine) {
        this.end = end;
        this.#reset();
        return new this.#grammar.Head(text, startLine);
      }
    }
    const text = (this.#text += bytes.toString('latin1', from));
    const { opening, startLine } = this.#grammar;
    // Each test runs only while it can change, so that a head sent byte by byte is not read over and over.
    if (
      this.#lineCount > 0
        ? !hadStartLine && !startLine.test(text)
        : known < OPENING && !opening.test(text.slice(0, OPENING))
    )
      return 'not-http';
    return text.length > this.#limit ? 'too-long' : 'incomplete';
  }

  /** Forgets the unfinished head, and returns its bytes. */
  giveUp(): Buffer {
    const bytes = Buffer.from(this.#text, 'latin1');
    this.#reset();
    return bytes;
  }

  #reset(): void {
    this.#text = '';
    this.#lineCount = 0;
    this.#line = 'nothing';
  }

  /** The offset after the empty line that ends the head, or -1. LF alone ends a line too. */
  #findEnd(bytes: Buffer, from: number): number {
    let line = this.#line;
    for (let at = from; at < bytes.length; at++) {
      const byte = bytes[at];
      if (byte !== LF) {
        line =
          byte === CR && (line === 'nothing' || (line === 'CR' && this.#lineCount === 0)) ? 'CR' : 'text';
        continue;
      }
      if (line === 'text') this.#lineCount++;
      else if (this.#lineCount > 0) return at + 1;
      line = 'nothing';
    }
    this.#line = line;
    return -1;
  }
}

/** A limit as the docs and the errors write it. */
export function describeSize(bytes: number): string {
  return bytes >= 2 ** 20 ? `${bytes / 2 ** 20} MiB` : `${bytes / 2 ** 10} KiB`;
}
