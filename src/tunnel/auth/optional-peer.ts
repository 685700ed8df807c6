import nodeModule from 'node:module';
import { join } from 'node:path';
import { codeOf, messageOf } from '../../common/errors';

export type Peer<Exports> = Exports | 'missing' | 'broken';

/** Loads an optional package from beside this one, or else the program. Not by `require`, which a bundler would follow. */
export function loadPeer<Exports extends object>(name: string): Peer<Exports> {
  const bases = [
    typeof __filename === 'string' && __filename,
    process.argv[1],
    join(process.cwd(), 'index.js'),
  ];
  for (const base of bases.filter((path) => typeof path === 'string')) {
    try {
      return nodeModule.createRequire(base)(name) as Exports;
    } catch (error) {
      const isMissing = messageOf(error).includes(`Cannot find module '${name}'`);
      if (!isMissing && codeOf(error) !== 'ERR_INVALID_ARG_VALUE') return 'broken';
    }
  }
  return 'missing';
}

/** Says what to do about a package that cannot be had. */
export function peerError(name: string, state: 'missing' | 'broken'): Error {
  return new Error(
    state === 'missing'
      ? `it needs the optional ${name} package; run "npm install ${name}"`
      : `the ${name} package is installed but does not load; run "npm rebuild ${name}"`,
  );
}
