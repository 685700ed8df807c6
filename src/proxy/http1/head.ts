import type { BodyLength } from './body';
import { REGULAR_LINES, fieldsOf, listOf, lists, mendLines } from './fields';

/** The fields that decide how a message travels: the name, and the value without the blanks around it. */
const FRAMING_FIELDS =
  /^(connection|content-length|proxy-authorization|proxy-connection|transfer-encoding|upgrade):[ \t]*(.*[^ \t\r\n])?/gim;

/** What the head of a request and that of a response have in common. Text is Latin-1. */
export class Head {
  /** The whole head as it came. */
  readonly text: string;
  readonly version: string;
  /** The field lines, mended if they were irregular. */
  readonly lines: string;
  /** A line had to be mended, for more than a missing CR. */
  readonly isMalformed: boolean = false;
  /** `Connection`, `Proxy-Connection` and `Transfer-Encoding`: each in lower case, and empty if it is absent. */
  readonly connection: string = '';
  readonly proxyConnection: string = '';
  readonly transferEncoding: string = '';
  /** As it was written. */
  readonly contentLength: string | undefined;
  readonly upgrade: string | undefined;
  readonly hasProxyAuthorization: boolean = false;

  /** The fields start at offset `from`. */
  constructor(text: string, from: number, version: string) {
    this.text = text;
    this.version = version;
    this.lines = text.slice(from, text.endsWith('\r\n') ? -2 : -1);
    if (!REGULAR_LINES.test(this.lines)) {
      this.isMalformed = !REGULAR_LINES.test(this.lines.replace(/\r?\n/g, '\r\n'));
      this.lines = mendLines(this.lines);
    }
    for (let field; (field = FRAMING_FIELDS.exec(this.lines));) {
      const name = (field[1] ?? '').toLowerCase();
      const value = field[2] ?? '';
      if (name === 'connection') this.connection = joined(this.connection || undefined, value.toLowerCase());
      else if (name === 'content-length') this.contentLength = joined(this.contentLength, value);
      else if (name === 'upgrade') this.upgrade = joined(this.upgrade, value);
      else if (name === 'proxy-authorization') this.hasProxyAuthorization = true;
      else if (name === 'proxy-connection')
        this.proxyConnection = joined(this.proxyConnection || undefined, value.toLowerCase());
      // An empty field names no coding, but must not pass for an absent one.
      else this.transferEncoding = joined(this.transferEncoding || undefined, value.toLowerCase()) || ',';
    }
  }

  /** The values of a field. `name` is in lower case. */
  values(name: string): string[] {
    return fieldsOf(this.lines).flatMap((field) => (field.name === name ? field.value : []));
  }

  /** The sender means to use the connection again (RFC 9112 9.3). */
  get persistent(): boolean {
    return this.#persists(this.connection);
  }

  /** The same between a client and a proxy, who may say it in `Proxy-Connection`. */
  get persistentWithProxy(): boolean {
    const { connection, proxyConnection } = this;
    return this.#persists(proxyConnection ? `${connection},${proxyConnection}` : connection);
  }

  protected get isChunked(): boolean {
    const codings = this.transferEncoding;
    return codings === 'chunked' || (codings !== '' && listOf(codings).at(-1) === 'chunked');
  }

  /** `NaN` if `Content-Length` is no number, or names two. */
  protected get declaredLength(): number | undefined {
    const written = this.contentLength;
    if (written === undefined) return undefined;
    const only = written.includes(',') ? [...new Set(listOf(written))].join() : written;
    const length = /^\d+$/.test(only) ? Number(only) : NaN;
    return Number.isSafeInteger(length) ? length : NaN;
  }

  #persists(options: string): boolean {
    return !lists(options, 'close') && (this.version !== 'HTTP/1.0' || lists(options, 'keep-alive'));
  }
}

export class RequestHead extends Head {
  readonly method: string;
  /** The request target, in whichever form it was written. */
  readonly path: string;
  /** `NaN` if the head does not tell. */
  readonly bodyLength: BodyLength;

  constructor(text: string, line: RegExpExecArray) {
    super(text, line[0].length, line[3] ?? '');
    this.method = line[1] ?? '';
    this.path = line[2] ?? '';
    this.bodyLength = this.isChunked ? 'chunked' : (this.declaredLength ?? (this.transferEncoding ? NaN : 0));
  }
}

export class ResponseHead extends Head {
  readonly status: number;
  /** The reason phrase, with the blank before it. */
  readonly reason: string;

  constructor(text: string, line: RegExpExecArray) {
    super(text, line[0].length, line[1] ?? '');
    this.status = Number(line[2]);
    this.reason = line[3] ?? '';
  }

  /** The fields by lower-case name, with the values of a repeated one joined. */
  get headers(): Record<string, string> {
    const byName = new Map<string, string>();
    for (const { name, value } of fieldsOf(this.lines))
      byName.set(name, byName.has(name) ? `${byName.get(name)}, ${value}` : value);
    return Object.fromEntries(byName);
  }

  /** The length of the body after a request with this method (RFC 9112 6.3). `NaN` if it cannot be read. */
  bodyLength(method: string): BodyLength {
    if (method === 'HEAD' || this.status === 204 || this.status === 304) return 0;
    if (this.transferEncoding) return this.isChunked ? 'chunked' : Infinity;
    return this.declaredLength ?? Infinity;
  }
}

/** The value of a field that may be repeated. */
function joined(earlier: string | undefined, value: string): string {
  return earlier === undefined ? value : `${earlier},${value}`;
}

// This folder is the one place that parses HTTP. Node's parser is not used: it is a private part, it refuses
// replies that curl and lenient clients take, and it hands out decoded parts where a proxy must pass bytes on.

/** One kind of head. Both patterns let empty lines come first (RFC 9112 2.2). */
interface Grammar<Kind extends Head> {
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

/** A request on a connection that may carry another protocol, whose first word must not be left waiting for more. */
export const LIKELY_REQUEST: Grammar<RequestHead> = { ...REQUEST, opening: /^[\r\n]*(?:[A-Z-]+(?: |$)|$)/ };

export const RESPONSE: Grammar<ResponseHead> = {
  opening: /^[\r\n]*(?:HTTP\/|(?:H|HT|HTT|HTTP)?$)/,
  startLine: /^[\r\n]*(HTTP\/\d(?:\.\d)?) +([1-9]\d\d)([ \t][^\n]*?)?\r?\n/,
  Head: ResponseHead,
};

/** Why a reader has no head to give. */
type NoHead = 'incomplete' | 'not-http' | 'too-long';

/** How many of the first bytes are tested against a grammar's `opening`. */
const OPENING_BYTES = 32;

/** Bytes are turned into text in pieces of this size, so that little of a body is. */
const PIECE_BYTES = 2048;
/** LF alone ends a line too. */
const EMPTY_LINE = /\n\r?\n/g;

/** Reads one head after another from a stream of bytes. The outcome is the same however they are cut up. */
export class HeadReader<Kind extends Head> {
  /** After a head: the offset that follows it in the bytes last read. */
  end = 0;
  readonly #grammar: Grammar<Kind>;
  readonly #limit: number;
  #text = '';
  /** The last two characters of the text, in which the empty line may have begun. None before the start line. */
  #tail = '';
  #hasStartLine = false;

  /** `limit` is the size in bytes of the largest head. */
  constructor(grammar: Grammar<Kind>, limit: number) {
    this.#grammar = grammar;
    this.#limit = limit;
  }

  /** Reads up to the end of a head. If there is none, it takes all the bytes, and {@link giveUp} returns them. */
  read(bytes: Buffer, from = 0): Kind | NoHead {
    for (let at = from; at < bytes.length; at += PIECE_BYTES) {
      const head = this.#readPiece(bytes.toString('latin1', at, at + PIECE_BYTES), at);
      if (head === 'incomplete') continue;
      if (typeof head === 'string') this.#text += bytes.toString('latin1', at + PIECE_BYTES);
      return head;
    }
    return 'incomplete';
  }

  /** Forgets the unfinished head, and returns its bytes. */
  giveUp(): Buffer {
    const bytes = Buffer.from(this.#text, 'latin1');
    this.#reset();
    return bytes;
  }

  /** Each test looks at the new piece alone or runs once, so that a head sent byte by byte is not read over and over. */
  #readPiece(piece: string, offset: number): Kind | NoHead {
    const { opening, startLine, Head } = this.#grammar;
    const known = this.#text;
    const mayStartEmpty = this.#tail === '' && (piece[0] === '\r' || piece[0] === '\n');
    const latest = mayStartEmpty ? piece.replace(/^[\r\n]+/, '') : this.#tail + piece;
    EMPTY_LINE.lastIndex = 0;
    if (EMPTY_LINE.test(latest)) {
      const size = piece.length - latest.length + EMPTY_LINE.lastIndex;
      const text = known + piece.slice(0, size);
      const line = text.length <= this.#limit ? startLine.exec(text) : null;
      if (line) {
        this.end = offset + size;
        this.#reset();
        return new Head(text, line);
      }
    }
    this.#text += piece;
    this.#tail = latest.slice(-2);
    if (!this.#hasStartLine && latest.includes('\n')) {
      this.#hasStartLine = true;
      if (!startLine.test(this.#text)) return 'not-http';
    }
    if (known.length < OPENING_BYTES && !opening.test(this.#text.slice(0, OPENING_BYTES))) return 'not-http';
    return this.#text.length > this.#limit ? 'too-long' : 'incomplete';
  }

  #reset(): void {
    this.#text = this.#tail = '';
    this.#hasStartLine = false;
  }
}
