import { lazy } from '../common/lazy';

const loadOs = lazy(() => require('node:os') as typeof import('node:os'));

/** Replaces a leading `~` with the home folder. No shell does so in a `.env` file or a service unit. */
export function expandHome(path: string): string {
  return /^~([\\/]|$)/.test(path) ? loadOs().homedir() + path.slice(1) : path;
}
