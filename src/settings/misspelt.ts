import { PREFIX, PUBLIC_NAMES } from './known-variables';
import { rawVariable } from './variables';

/** Lists the unknown variables that a parent has reported, so that a process tree says each once. */
const REPORTED_VARIABLE = 'PROXYWIDE_REPORTED';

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

/** One line on a variable that we do not know. Its value is not quoted: it may hold a password. */
export function describeUnknown(name: string): string {
  return `${name.replace(/[^ -~]/g, '?')} is not a setting of proxywide, and is ignored. Did you mean ${nearest(name)}?`;
}

/** Describes those of the names that no parent has reported, and notes them for this process's children. */
export function takeUnreported(names: string[]): string[] {
  const reported = rawVariable(REPORTED_VARIABLE)?.split(',') ?? [];
  const fresh = names.filter((name) => !reported.includes(name));
  if (fresh.length > 0) process.env[REPORTED_VARIABLE] = [...reported, ...fresh].join(',');
  return fresh.map(describeUnknown);
}

function nearest(name: string): string {
  const typed = name.toUpperCase().replace(/^PROXY_?WIDE_*/, '');
  const synonym = SYNONYMS.find(([guess]) => guess.test(typed));
  const distanceTo = (known: string): number => editDistance(typed.slice(0, 64), known) / known.length;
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
