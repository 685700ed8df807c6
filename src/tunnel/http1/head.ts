import type { BodyLength } from './body';
import { areRegular, listOf, lists, mendLines, valueAt } from './fields';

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
  connection = '';
  proxyConnection = '';
  transferEncoding = '';
  /** As it was written, with repeated fields joined by commas. */
  contentLength: string | undefined;
  upgrade: string | undefined;
  hasProxyAuthorization = false;

  /** The fields start at offset `from`. */
  constructor(text: string, from: number, version: string) {
    this.text = text;
    this.version = version;
    this.lines = text.slice(from, text.endsWith('\r\n') ? -2 : -1);
    if (!areRegular(this.lines)) {
      this.isMalformed = !areRegular(this.lines.replace(/\r?\n/g, '\r\n'));
      this.lines = mendLines(this.lines);
    }
    this.#noteFields();
  }

  /** The sender means to use the connection again (RFC 9112 9.3). */
  get persistent(): boolean {
    return this.#persists(this.connection);
  }

  /** The same between a client and a proxy, who may say it in `Proxy-Connection`. */
  get persistentWithProxy(): boolean {
    return this.#persists(
      this.proxyConnection ? `${this.connection},${this.proxyConnection}` : this.connection,
    );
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

  /** Picks out the fields that decide how the message travels. Others are passed over by their first letter. */
  #noteFields(): void {
    const { lines } = this;
    for (let at = 0, end = lines.indexOf('\n'); end !== -1; at = end + 1, end = lines.indexOf('\n', at)) {
      const initial = lines.charCodeAt(at) | 0x20;
      if (initial !== 0x63 && initial !== 0x70 && initial !== 0x74 && initial !== 0x75) continue;
      const colon = lines.indexOf(':', at);
      this.#note(lines.slice(at, colon).toLowerCase(), valueAt(lines, colon + 1, end - 1));
    }
  }

  #note(name: string, value: string): void {
    switch (name) {
      case 'connection':
        this.connection = joined(this.connection, value.toLowerCase());
        break;
      case 'proxy-connection':
        this.proxyConnection = joined(this.proxyConnection, value.toLowerCase());
        break;
      case 'transfer-encoding':
        // An empty field names no coding, but must not pass for an absent one.
        this.transferEncoding = joined(this.transferEncoding, value.toLowerCase() || ',');
        break;
      case 'content-length':
        this.contentLength = this.contentLength === undefined ? value : `${this.contentLength},${value}`;
        break;
      case 'upgrade':
        this.upgrade = joined(this.upgrade ?? '', value);
        break;
      case 'proxy-authorization':
        this.hasProxyAuthorization = true;
    }
  }
}

export class RequestHead extends Head {
  readonly method: string;
  /** The request target, in whichever form it was written. */
  readonly path: string;
  /** `NaN` if the head does not tell. */
  readonly bodyLength: BodyLength;

  constructor(text: string, [line, method = '', path = '', version = '']: RegExpExecArray) {
    super(text, line.length, version);
    this.method = method;
    this.path = path;
    this.bodyLength = this.isChunked ? 'chunked' : (this.declaredLength ?? (this.transferEncoding ? NaN : 0));
  }
}

export class ResponseHead extends Head {
  readonly status: number;
  /** The reason phrase, with the blank before it. */
  readonly reason: string;

  constructor(text: string, [line, version = '', status, reason = '']: RegExpExecArray) {
    super(text, line.length, version);
    this.status = Number(status);
    this.reason = reason;
  }

  /** The length of the body after a request with this method (RFC 9112 6.3). `NaN` if it cannot be read. */
  bodyLength(method: string): BodyLength {
    if (method === 'HEAD' || this.status === 204 || this.status === 304) return 0;
    if (this.transferEncoding) return this.isChunked ? 'chunked' : Infinity;
    return this.declaredLength ?? Infinity;
  }
}

function joined(list: string, more: string): string {
  return list === '' ? more : `${list},${more}`;
}
