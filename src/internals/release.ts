import { attempt } from '../common/attempt';
import { lazy } from '../common/lazy';
import { TESTED_RELEASES } from './ways-in';

const loadSatisfies = lazy(
  () => require('semver/functions/satisfies') as typeof import('semver/functions/satisfies'),
);

/** The name of the runtime, if it is another that only imitates Node. None of its private parts is used. */
export const foreignRuntime: 'Bun' | 'Deno' | undefined = process.versions.bun
  ? 'Bun'
  : process.versions.deno
    ? 'Deno'
    : undefined;

/** Whether a version of Node is in the tested range. `semver` loads only if the answer is not a plain yes. */
export function isTested(version: string): boolean {
  const [major, minor] = version.split('.');
  const floor = version.includes('-') ? undefined : TESTED_RELEASES.split(`^${major}.`)[1];
  const isPlainYes = floor !== undefined && (floor.startsWith('0.0') || Number(minor) > parseInt(floor, 10));
  return isPlainYes || attempt(() => loadSatisfies()(version, TESTED_RELEASES)) === true;
}

/** Whether a private part that is present may be trusted without a trial. */
export const isTestedRelease: boolean = !foreignRuntime && isTested(process.versions.node);

/** Whether it is also in its usual state as we load, with stack traces that can be asked for. */
export const isOrdinaryNode: boolean = isTestedRelease && Object.isExtensible(Error);
