import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';

/** The path of `register.js`. Undefined inside a program's bundle, where there is no such file. */
export function preloadPath(): string | undefined {
  if (typeof __filename !== 'string' || basename(__filename) !== 'proxywide.js') return undefined;
  const path = join(__filename, '..', '..', 'register.js');
  return existsSync(path) ? path : undefined;
}

/** Adds the preload to a value of `NODE_OPTIONS`, in which a backslash escapes within double quotes. */
export function withPreload(nodeOptions: string | undefined, path: string): string {
  const flag = `--require "${path.replace(/["\\]/g, '\\$&')}"`;
  if (nodeOptions?.includes(flag)) return nodeOptions;
  return nodeOptions ? `${nodeOptions} ${flag}` : flag;
}
