import { attempt } from '../common/errors';
import { lazy } from '../common/lazy';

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

/** The user's home folder. Undefined for a user without an account, as in some containers. */
export function homeFolder(): string | undefined {
  // The variable comes first as it does for `node:os`, which most programs then need not load.
  return (
    process.env[process.platform === 'win32' ? 'USERPROFILE' : 'HOME'] || attempt(() => loadOs().homedir())
  );
}

/** Replaces a leading `~` with the home folder. No shell does so in a `.env` file or a service unit. */
export function expandHome(path: string): string {
  return /^~([\\/]|$)/.test(path) ? loadOs().homedir() + path.slice(1) : path;
}

/** Quotes text as one word for a POSIX shell. */
export function shellQuoted(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}
