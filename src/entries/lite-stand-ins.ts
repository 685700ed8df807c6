import { configError } from '../common/errors';
import { lazy } from '../common/lazy';

// The build of `proxywide/lite` puts these in place of the modules that export the same names.

export function systemResolver(name: string): never {
  const remedy = "import from 'proxywide' instead, or name the proxy by its URL";
  throw configError(name, `proxywide/lite has no PAC scripts, system settings or npm settings; ${remedy}`);
}

export const pacResolver = (_url: string, name: string): never => systemResolver(name);

export class NpmSettings {
  constructor() {
    systemResolver('npm');
  }
}

/** The files that lite reads are all Unicode, so it goes without the library's 17 KB of tables. */
export function legacyHookDecode(bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2);
  return new TextDecoder(mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8').decode(bytes);
}

/** Under `run`, the preload serves in lite's place, and reports for it. */
export function reportTo(): void {}

// Children need the preload, which a bundle lacks. Where lite is installed, it borrows their code from beside itself.

type Start = typeof import('../hooks/children/start');

const loadStart = lazy((): Start => {
  const { createRequire } = require('node:module') as typeof import('node:module');
  return (createRequire(__filename)('./first-stage.js') as typeof import('./first-stage')).children();
});

export const prepareChild: Start['prepareChild'] = (...args) => loadStart().prepareChild(...args);
export const startWorker: Start['startWorker'] = (...args) => loadStart().startWorker(...args);
export const inheritedByAll: Start['inheritedByAll'] = (...args) => loadStart().inheritedByAll(...args);
export const warnOfHiddenOptions: Start['warnOfHiddenOptions'] = (...args) =>
  loadStart().warnOfHiddenOptions(...args);
