export const MAX_HEAD = 64 * 1024;

/** The head of an HTTP/1 response. */
export interface Reply {
  readonly status: number;
  /** By lower-case name. */
  readonly headers: ReadonlyMap<string, readonly string[]>;
  /** The connection may carry another request. */
  readonly persistent: boolean;
}

export type Scan =
  | { readonly state: 'incomplete' | 'not-http' | 'too-long' }
  | { readonly state: 'complete'; readonly status: number; readonly length: number };

const STATUS_LINE = /^HTTP\/\d\.\d +([1-5]\d\d)(?:[ \r\n]|$)/;

/**
 * Finds the end of a response head, taking LF alone as a line end too. The verdict is the same however
 * the bytes were cut up, and comes as early as they allow.
 */
export function scanReply(bytes: Buffer): Scan {
  const start = bytes.toString('latin1', 0, 32);
  if (!'HTTP/'.startsWith(start.slice(0, 5))) return { state: 'not-http' };
  const status = STATUS_LINE.exec(start)?.[1];
  if (status === undefined && (start.length === 32 || start.includes('\n'))) return { state: 'not-http' };

  for (let at = bytes.indexOf(10); at !== -1 && at < MAX_HEAD; at = bytes.indexOf(10, at + 1)) {
    const length = bytes[at + 1] === 10 ? at + 2 : bytes[at + 1] === 13 && bytes[at + 2] === 10 ? at + 3 : 0;
    if (length > MAX_HEAD) break;
    if (length > 0) return { state: 'complete', status: Number(status), length };
  }
  return { state: bytes.length >= MAX_HEAD ? 'too-long' : 'incomplete' };
}

/** Reads a head that {@link scanReply} found complete. */
export function parseReply(head: Buffer): Reply {
  const [statusLine = '', ...lines] = head
    .toString('latin1')
    .replace(/\r?\n[ \t]+/g, ' ')
    .split(/\r?\n/);
  const headers = new Map<string, string[]>();
  for (const line of lines) {
    const colon = line.indexOf(':');
    if (colon < 1) continue;
    const name = line.slice(0, colon).trim().toLowerCase();
    if (!headers.has(name)) headers.set(name, []);
    headers.get(name)?.push(line.slice(colon + 1).trim());
  }
  const connection = `${headers.get('connection')?.join()},${headers.get('proxy-connection')?.join()}`;
  const persistent =
    !/close/i.test(connection) && (statusLine.startsWith('HTTP/1.1') || /keep-alive/i.test(connection));
  return { status: Number(STATUS_LINE.exec(statusLine)?.[1]), headers, persistent };
}
