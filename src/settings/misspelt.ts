const PREFIX = 'PROXYWIDE_';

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

/** One line on a variable that we do not know. `known` are the names after the prefix. The value is not quoted: it may hold a password. */
export function describeUnknown(name: string, known: string[]): string {
  return `${name.replace(/[^ -~]/g, '?')} is not a setting of proxywide, and is ignored. Did you mean ${nearest(name, known)}?`;
}

function nearest(name: string, known: string[]): string {
  const typed = name.toUpperCase().replace(/^PROXY_?WIDE_*/, '');
  const synonym = SYNONYMS.find(([guess]) => guess.test(typed));
  const distanceTo = (other: string): number => editDistance(typed.slice(0, 64), other) / other.length;
  return synonym?.[1] ?? PREFIX + known.reduce((a, b) => (distanceTo(b) < distanceTo(a) ? b : a));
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
