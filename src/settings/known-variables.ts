import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import { INHERITED_PIECES } from './inherited';
import { variablesWhere } from './table';
import { canonicalName, rawVariable } from './variables';

const loadMisspelt = lazy(() => require('./misspelt') as typeof import('./misspelt'));

const PREFIX = 'PROXYWIDE_';

/** What may follow the prefix in a variable that a user sets. The relay's login is a setting of the command alone. */
const PUBLIC_NAMES = [...variablesWhere(() => true).map((name) => name.slice(PREFIX.length)), 'RELAY_LOGIN'];

/** Those by which our processes talk to each other. */
const PRIVATE_NAMES = [...INHERITED_PIECES.map((name) => name.slice(PREFIX.length)), 'RUN', 'REPORTED'];

/** Lists the unknown variables that a parent has reported, so that a process tree says each once. */
const REPORTED_VARIABLE = `${PREFIX}REPORTED`;

/** The variables that look like ours, in any case, but that nothing reads. An empty one is unset. */
function unknownVariables(names = Object.keys(process.env)): string[] {
  const isKnown = (name: string): boolean =>
    [...PUBLIC_NAMES, ...PRIVATE_NAMES].some((known) => PREFIX + known === canonicalName(name));
  return names
    .filter((name) => name.toLowerCase().includes('wide')) // Spares most processes the pattern's compilation.
    .filter((name) => /^\uFEFF?proxy_?wide(_|$)/i.test(name) && process.env[name])
    .map((name) => name.replace('\uFEFF', ''))
    .filter((name) => !isKnown(name));
}

/** A line for each unknown variable, which names the nearest known one. */
export function describeUnknownVariables(): string[] {
  return unknownVariables().map(describe);
}

/** Says those lines that no parent has said, and notes them for this process's children. */
export function reportUnknownVariables(
  say = (line: string): void => warnOnce('WARN_PROXY_SETTING', line),
  names?: string[],
): void {
  const unknown = unknownVariables(names);
  if (unknown.length === 0) return;
  const reported = rawVariable(REPORTED_VARIABLE)?.split(',') ?? [];
  const fresh = unknown.filter((name) => !reported.includes(name));
  Reflect.set(process.env, REPORTED_VARIABLE, [...reported, ...fresh].join(','));
  for (const name of fresh) say(describe(name));
}

function describe(name: string): string {
  return loadMisspelt().describeUnknown(name, PUBLIC_NAMES);
}
