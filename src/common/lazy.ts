import { EventEmitter } from 'node:events';
import { ProxyError, attempt, codeOf, descriptorShortage, isLocalShortage } from './errors';

/** Whether we run in a context of our own, as each test file of Jest or Vitest does, and share Node's modules. */
export const isSandboxed: boolean = !(EventEmitter instanceof Function);

/** The global object that Node's own modules see. */
export const nodesGlobal: typeof globalThis = isSandboxed
  ? ((require('node:vm') as typeof import('node:vm')).runInThisContext('globalThis') as typeof globalThis)
  : globalThis;

/** Whether we are in an ES module bundle, whose stand-in for `require` throws unless there is a global one. */
const lacksRequire = ((): boolean => {
  try {
    // Without `node:`, so that the build leaves it a `require`.
    return !require('events');
  } catch {
    return true;
  }
})();

/**
 * Runs code of our dependencies that may `require` one of Node's modules. Where there is no such function, it has
 * one for that time only: other packages, such as ws, take a global `require` for a real one.
 */
export function withRequire<Result>(run: () => Result): Result {
  if (!lacksRequire || 'require' in globalThis) return run();
  Reflect.set(globalThis, 'require', process.getBuiltinModule);
  try {
    return run();
  } finally {
    Reflect.deleteProperty(globalThis, 'require');
  }
}

const declared: (() => unknown)[] = [];

/**
 * Declares a part that loads on first need: `const loadSocks = lazy(() => require('./socks') as typeof import('./socks'))`.
 * The `require` has to be written out, so that bundlers can follow it.
 */
export function lazy<Part>(load: () => Part): () => Part {
  let part: Part | undefined;
  const get = (): Part => (part ??= withRequire(load));
  if (isSandboxed) declared.push(get);
  return get;
}

/**
 * Like `lazy()`, for a part that needs the package `name`. Unlike our own code, that is read from disk when it is first
 * needed. A failure is a `ProxyError`, and the next call tries again.
 */
export function lazyWithPackage<Part>(name: string, load: () => Part): () => Part {
  return lazy(() => {
    try {
      // Node takes a `package.json` that it cannot open for a missing one, and remembers that for good.
      const shortage = descriptorShortage();
      if (shortage) throw shortage;
      return load();
    } catch (cause) {
      const code = codeOf(cause) ?? 'an error';
      const problem = `proxywide cannot load the package ${name} (${code}).`;
      if (isLocalShortage(cause))
        throw new ProxyError(code, `${problem} Close some files or raise ulimit -n, and try again.`, {
          cause,
        });
      const message = `${problem} Install proxywide again, or ${name} beside a bundle.`;
      throw new ProxyError('ERR_PROXY_CONFIG', message, { cause, setting: undefined });
    }
  });
}

/** Loads every part now, and those that they declare, in a test file whose `require` will not work later. */
export function loadEverything(): void {
  // Whoever needs a part that fails will meet the error.
  for (const load of declared) attempt(load);
}

// Node's networking modules, for code that loads at start-up. A program that makes no request never pays for them.

export const loadNet = lazy(() => require('node:net') as typeof import('node:net'));
export const loadHttp = lazy(() => require('node:http') as typeof import('node:http'));
export const loadHttps = lazy(() => require('node:https') as typeof import('node:https'));
