// The preload's place in `NODE_OPTIONS`, as far as start-up needs it. `node-options.ts` reads a value that has more in it.
import { existsSync } from 'node:fs';
import { lazy } from '../common/lazy';
import type { Undo } from '../common/patch';
import { requireFlag } from './require-flag';

const loadNodeOptions = lazy(() => require('./node-options') as typeof import('./node-options'));

/** The path of `register.js` as it was when first asked for. Empty inside a program's bundle, which has no such file. */
export const preloadPath = lazy((): string => {
  const file = typeof __filename === 'string' ? __filename : '';
  const path = file.replace(/dist[/\\](proxywide|lite)\.js$/, 'register.js');
  return path !== file && existsSync(path) ? path : '';
});

/** Puts the preload in `NODE_OPTIONS`, for every child that inherits it, also one that an addon starts. */
export function addPreload(): Undo | undefined {
  const path = preloadPath();
  if (!path) return undefined;
  const given = Object.hasOwn(process.env, 'NODE_OPTIONS') ? process.env.NODE_OPTIONS : undefined;
  const flag = requireFlag(path);
  return setVariable(
    'NODE_OPTIONS',
    !given || given === flag ? flag : loadNodeOptions().withPreload(given, path),
  );
}

/** Sets a variable. The undo leaves it alone if the program has changed it since. */
export function setVariable(name: string, value: string): Undo {
  const before = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
  process.env[name] = value;
  return () => {
    if (process.env[name] !== value) return;
    if (before === undefined) delete process.env[name];
    else process.env[name] = before;
  };
}

/** Whether a value is empty, or one HTTP proxy's URL that every client can read. */
export function isPlainProxyUrl(value: string | undefined): boolean {
  return !value || /^https?:\/\/([\w.%-]+:[\w.%-]*@)?[\w.-]+:\d+\/?$/.test(value);
}
