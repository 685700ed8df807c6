import { attempt } from '../common/errors';
import { lazy } from '../common/lazy';
import { TESTED_RELEASES } from './ways-in';

const loadSatisfies = lazy(
  () => require('semver/functions/satisfies') as typeof import('semver/functions/satisfies'),
);

/** The name of the runtime, if it is another that only imitates Node. None of its private parts is used. */
export const foreignRuntime = ['Bun', 'Deno'].find((name) => process.versions[name.toLowerCase()]);

/** Whether a version of Node is in the tested range. `semver` loads only if the answer is not a plain yes. */
export function isTested(version: string): boolean {
  const [major, minor] = version.split('.');
  const floor = version.includes('-') ? undefined : TESTED_RELEASES.split(`^${major}.`)[1];
  const isPlainYes = floor !== undefined && (floor.startsWith('0.0') || Number(minor) > parseInt(floor, 10));
  return isPlainYes || attempt(() => loadSatisfies()(version, TESTED_RELEASES)) === true;
}

/** Whether Node's private parts are known to be as we expect them. */
export const isTestedRelease: boolean = !foreignRuntime && isTested(process.versions.node);

/** A sentence for `doctor` if this release is not tested. */
export function describeRuntime(): string[] {
  if (isTestedRelease) return [];
  const runtime = foreignRuntime ?? `Node ${process.versions.node}`;
  return [
    `${runtime} is not among the releases of Node that proxywide was tested on (${TESTED_RELEASES}), so routed ` +
      'connections pass a port on loopback, which is slower. Use one of those, or look for an update.',
  ];
}
