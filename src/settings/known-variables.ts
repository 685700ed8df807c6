import { warnOnce } from '../common/events';
import { INHERITED_PIECES } from './inherited';
import { variablesWhere } from './table';
import { canonicalName, rawVariable } from './variables';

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

/** The value is not quoted, since it may hold a password. */
function describe(name: string): string {
  return `${name.replace(/[^ -~]/g, '?')} is not a setting of proxywide, and is ignored. Did you mean ${nearestVariable(name)}?`;
}

/** Names that people guess, which are near in meaning and not in spelling. */
const SYNONYMS: readonly [guess: RegExp, meant: string][] = [
  [/^NO_?PROXY$|BYPASS|EXCLUDE|EXCEPT/, 'NO_PROXY'],
  [/^(DEBUG|LOG(_LEVEL)?|VERBOSE)$/, 'DEBUG=proxywide*'],
  [/^(PROXY_)?(USER(_?NAME)?|PASS(WORD)?|LOGIN|CREDENTIALS|TOKEN|AUTH\w*)$/, `${PREFIX}AUTH`],
  [/CERT|(^|_)CA(_|S?$|FILE)/, `${PREFIX}CA`],
  [/HEADER/, `${PREFIX}HEADERS`],
  [/TIMEOUT/, `${PREFIX}TIMEOUT`],
  [/^$|PROXY|^(PAC|URL|HOST|PORT|SERVER)/, `${PREFIX}PROXY`],
];

/** The variable that was most likely meant by an unknown name. */
export function nearestVariable(name: string): string {
  const typed = name.toUpperCase().replace(/^PROXY_?WIDE_*/, '');
  const synonym = SYNONYMS.find(([guess]) => guess.test(typed));
  const distanceTo = (other: string): number => editDistance(typed.slice(0, 64), other) / other.length;
  return synonym?.[1] ?? PREFIX + PUBLIC_NAMES.reduce((a, b) => (distanceTo(b) < distanceTo(a) ? b : a));
}

/** Levenshtein's distance, row by row. */
function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, at) => at);
  for (const [line, letter] of [...from].entries()) {
    const next = [line + 1];
    for (const [at, other] of [...to].entries()) {
      const replaced = (row[at] as number) + (letter === other ? 0 : 1);
      next.push(Math.min(replaced, (row[at + 1] as number) + 1, (next[at] as number) + 1));
    }
    row = next;
  }
  return row[to.length] as number;
}
