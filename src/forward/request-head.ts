/** The head of an HTTP/1 request that a client in this process wrote. Text is Latin-1. */
export interface RequestHead {
  readonly method: string;
  readonly path: string;
  readonly version: string;
  /** The header lines, each with its CRLF. */
  readonly lines: string;
  readonly bodyLength: number | 'chunked';
  readonly upgrade: string | undefined;
  /** Its size in bytes. */
  readonly size: number;
}

const MAX_HEAD = 1024 * 1024;
const REQUEST_LINE = /^([\w!#$%&'*+.^`|~-]+) ([^ \r\n]+) (HTTP\/1\.[01])\r\n/;
const FRAMING = /\n(content-length|transfer-encoding|upgrade):[ \t]*([^\r]*)/gi;
const BLANK_LINE = Buffer.from('\r\n\r\n');

export function scanRequest(bytes: Buffer): RequestHead | 'incomplete' | 'not-http' {
  const end = bytes.indexOf(BLANK_LINE);
  if (end === -1) {
    const couldBe = /^[A-Z-]+( |$)/.test(bytes.toString('latin1', 0, 24));
    return couldBe && bytes.length < MAX_HEAD ? 'incomplete' : 'not-http';
  }
  const text = bytes.toString('latin1', 0, end + 2);
  const line = REQUEST_LINE.exec(text);
  if (!line) return 'not-http';

  let bodyLength: number | 'chunked' = 0;
  let upgrade: string | undefined;
  for (let match = FRAMING.exec(text); match; match = FRAMING.exec(text)) {
    const name = (match[1] as string).toLowerCase();
    const value = match[2] as string;
    if (name === 'upgrade') upgrade = value;
    else if (name === 'transfer-encoding' && /chunked/i.test(value)) bodyLength = 'chunked';
    else if (name === 'content-length' && bodyLength === 0) bodyLength = parseInt(value, 10) || 0;
  }
  const [start, method = '', path = '', version = ''] = line;
  return { method, path, version, lines: text.slice(start.length), bodyLength, upgrade, size: end + 4 };
}

export function headerValue(lines: string, name: string): string | undefined {
  return new RegExp(`^${name}:[ \\t]*(.*)$`, 'im').exec(lines)?.[1];
}

/** Drops the lines that are meant for a proxy. */
export function withoutProxyLines(lines: string): string {
  return lines.replace(/^proxy-(authorization|connection):[^\n]*\n/gim, '');
}
