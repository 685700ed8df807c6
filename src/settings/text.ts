import { lazy } from '../common/lazy';

const loadBuffer = lazy(() => require('node:buffer') as typeof import('node:buffer'));
const loadOs = lazy(() => require('node:os') as typeof import('node:os'));

/** Drops what shells and `.env` files leave around a value: spaces, a carriage return, a BOM, quotes. */
export function clean(value: string): string {
  let text = value.trim();
  while (text.length >= 2 && text.endsWith(text.charAt(0)) && /^["'`]/.test(text)) {
    text = text.slice(1, -1).trim();
  }
  return text;
}

export function hasControlCharacter(text: string): boolean {
  // eslint-disable-next-line no-control-regex
  return /[\x00-\x1f\x7f]/.test(text);
}

/** Decodes a file as people save it: UTF-8 or UTF-16, with or without a BOM, else Latin-1. */
export function decodeFile(bytes: Buffer): string {
  const [first, second] = bytes;
  const even = bytes.subarray(0, bytes.length & ~1);
  let text: string;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) {
    text = even.toString('utf16le');
  } else if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) {
    text = Buffer.from(even).swap16().toString('utf16le');
  } else {
    text = bytes.toString(loadBuffer().isUtf8(bytes) ? 'utf8' : 'latin1');
  }
  // DOS tools end a file with Ctrl-Z. A BOM in the middle comes from joining files.
  const trimmed = text.trimEnd();
  return (trimmed.endsWith('\x1a') ? trimmed.slice(0, -1) : text).replaceAll('\uFEFF', '');
}

/** Replaces a leading `~` with the home folder. No shell does so in a `.env` file or a service unit. */
export function expandHome(path: string): string {
  return /^~([\\/]|$)/.test(path) ? loadOs().homedir() + path.slice(1) : path;
}

/** Quotes text as one word for a POSIX shell. */
export function shellQuoted(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}
