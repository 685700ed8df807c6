// A few patterns for what shell lines do to `NODE_OPTIONS`. A line that they do not fit stays as it is, with a warning.
import { readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { BoundedMap } from '../../common/bounded-map';
import { attempt } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { type Command, programName } from '../../internals/child-process';
import { shellQuoted } from '../../settings/text';

const POSIX_SHELL = /^(sh|bash|dash|ash|zsh|ksh|mksh)$/;
/** The other programs whose arguments may set variables for a command. */
const LAUNCHER = /^(cmd|pwsh|powershell|fish|t?csh|env|sudo|timeout|time|nice|nohup|xargs)$/;

/** Quoted text or an escape, with no command inside it. */
const QUOTED = String.raw`\\[^]|'[^']*'|"(?:[^"\\\x60$]|\\[^]|\$(?!\())*"|\$\{[^{}]*\}`;
/** A word that may stand between the start of a command and an assignment or the program. */
const LEADING_WORD = [
  String.raw`[{!]|if|then|elif|else|do|time|exec|command|nohup|export|timeout +\d\w*`,
  String.raw`(?:/usr/bin/)?env(?: +-u +\w+| +-i)*`,
  String.raw`\w+=(?:${QUOTED}|\$(?![{(])|[^\s;&|()<>'"\\\x60$])*`,
].join('|');
const COMMAND_START = String.raw`(?<=^|(?<!\\)[;&|(\n])[ \t]*(?:(?:${LEADING_WORD})[ \t]+){0,32}?`;
/** Enough of an assignment's value to tell whether it keeps the old one. */
const VALUE = String.raw`(?:"[^"]*"|'[^']*'|[^\s;&|"'])*`;
/** From any of these on, what looks like the start of a command may be a pattern or text, so the rest is left alone. */
const UNREAD_REST = String.raw`(?:\bcase\s|\[\[|<<|[=(]\(|\$['{]|["'\x60])[^]*`;

/** Finds each assignment and `node` that starts a command. It matches quotes and comments too, so as to pass over them. */
const MENDABLE = new RegExp(
  String.raw`(?<lead>${COMMAND_START})(?:NODE_OPTIONS=(?=(?<value>${VALUE}))(?<fallback>"?\$\{NODE_OPTIONS:?-)?|node(?=(?<words> +-[^;&|\n]*)))` +
    String.raw`|${QUOTED}|(?<!\S)#.*|${UNREAD_REST}`,
  'g',
);
const KEEPS_PRELOAD =
  /(\$\{?|\$env:|[%!])NODE_OPTIONS\b|proxywide[/\\]+register|--require .{0,999}[/\\]register\.js/i;

interface Mending {
  /** The command's `NODE_OPTIONS`, less the preload. */
  readonly own: string | undefined;
  /** The options to put before a value that is assigned. */
  optionsBefore(value: string): string[];
  /** The words to put in place of a `node` that has these arguments, before or after any assignment. */
  startOfNode(words: string[], cwd: string, isAssigned: boolean): string[];
}

/** Where a shell's line or script is among its arguments. */
function operandOf(args: readonly string[]): { at: number; isLine: boolean } {
  const at = args.findIndex((arg, at) => !/^[-+]/.test(arg) && !/^[-+]\w*o$/.test(args[at - 1] ?? ''));
  return { at, isLine: at !== -1 && args.slice(0, at).some((arg) => /^-\w*c/.test(arg)) };
}

/** The arguments of a shell or `env`, with the preload in each assignment that would drop it. */
export function mendCommand({ file, args, cwd, verbatim }: Command, mending: Mending): readonly string[] {
  const name = programName(file);
  if (!args.some((arg) => /NODE_OPTIONS|node +-/i.test(arg))) return args;
  if (name === 'cmd')
    return args.map((arg) => mendCmdLine(arg, mending, verbatim && !args.join().includes('(')));
  if (name === 'env') {
    const program = args.findIndex((arg, at) => !/^-|=/.test(arg) && args[at - 1] !== '-u');
    const mend = (value: string): string => [...mending.optionsBefore(value), value].join(' ');
    return args.map((arg, at) => (at < program ? arg.replace(/(?<=^NODE_OPTIONS=).*/s, mend) : arg));
  }
  const { at, isLine } = operandOf(args);
  return POSIX_SHELL.test(name) && isLine ? args.with(at, mendLine(args[at] as string, cwd, mending)) : args;
}

function mendLine(line: string, cwd: string, mending: Mending): string {
  const folder = resolve(cwd, /^cd +([\w./-]+) *&&/.exec(line)?.[1] ?? '.');
  // A file that the line reads in may assign the variable too.
  let isAssigned = /(^|[\s;&])(\.|source|eval) [^&]/.test(line);
  return line.replace(MENDABLE, (text, ...rest) => {
    const { lead, value, fallback, words } = rest.at(-1) as Record<string, string | undefined>;
    if (words !== undefined) {
      const start = mending.startOfNode(words.trim().split(/ +/), folder, isAssigned);
      return lead + start.map((word) => (/^[\w-]+$/.test(word) ? word : shellQuoted(word))).join(' ');
    }
    if (value === undefined) return text;
    // `${NODE_OPTIONS:-x}` would give x if it were not for our preload. `${0:+x}` always does.
    const takesDefault = fallback !== undefined && mending.own === undefined && !isAssigned;
    isAssigned = true;
    if (!takesDefault && KEEPS_PRELOAD.test(value) && !value.includes('permission')) return text;
    const options = mending.optionsBefore(value).join(' ');
    const kept = takesDefault ? fallback.replace(/NODE_OPTIONS.*/, '0:+') : (fallback ?? '');
    return `${lead}NODE_OPTIONS=${options && shellQuoted(`${options} `)}${kept}`;
  });
}

/** cmd.exe takes the value of `set` as it stands, quotes too, up to the next `&`. */
function mendCmdLine(line: string, mending: Mending, takesQuotes: boolean): string {
  return line.replace(/(?<=(?:^"?|[&|(])[\s@]*set\s+"?NODE_OPTIONS=)[^&|]*/gi, (value) => {
    const options = mending.optionsBefore(value).join(' ');
    // Outside quotes, Node reads a backslash as it stands.
    const plain = options.replace(/"([^ ()"]*)"/g, (_, path: string) => path.replaceAll('\\\\', '\\'));
    const canBeWritten = !/[&|<>^%!]/.test(plain) && (takesQuotes || !plain.includes('"'));
    return plain && canBeWritten && !KEEPS_PRELOAD.test(value) ? `${plain} ${value}` : value;
  });
}

const MAX_FILE_BYTES = 256 * 1024;

/** The bytes of a regular file of modest size. Reading a pipe would take its content from the child. */
export function readSmallFile(path: string): Buffer | undefined {
  const stats = attempt(() => statSync(path, { throwIfNoEntry: false }));
  return stats?.isFile() && stats.size <= MAX_FILE_BYTES ? attempt(() => readFileSync(path)) : undefined;
}

/** The programs that have been found to be no scripts. */
const binaries = new BoundedMap<string, true>(100);

/** A script without its comments. Of one for another language, only the first line, which may name Node's flags. */
function readScript(path: string, isForShell: boolean): string {
  const bytes = isForShell || !binaries.get(path) ? readSmallFile(path) : undefined;
  if (bytes?.subarray(0, 16).includes(0)) binaries.set(path, true);
  if (!bytes || !(isForShell || bytes.toString('latin1', 0, 2) === '#!')) return '';
  const text = String(bytes);
  return isForShell || /^#!.*\b(ba|da|a|z|k)?sh\b/.test(text)
    ? text.replace(/^[ \t]*#.*/gm, '')
    : text.replace(/\n.*/s, '');
}

const RUNS_FILE = new RegExp(
  String.raw`${COMMAND_START}(?<by>(?:cd|source|\.|(?:/bin/)?(?:ba|da|z)?sh(?: +-\w*o +\w+| +-\S+)*) +)?(?<path>[\w./@-]+)(?![^\s;&|)])(?<!\b(?:exec|then|else|do|env|time|nohup))`,
  'g',
);
/** How many files are read for one command. */
const MAX_SCRIPTS = 8;

/** The shell lines that a command runs: its own, and the script files that it names by their paths. */
export function linesOf({ file, args, cwd }: Command): string[] {
  const name = programName(file);
  const { at, isLine } = operandOf(args);
  const lines: string[] = [];
  if (POSIX_SHELL.test(name) && at !== -1)
    lines.push(isLine ? (args[at] as string) : readScript(resolve(cwd, args[at] as string), true));
  else if (LAUNCHER.test(name)) lines.push([name, ...args].join(' '));
  else if (file.includes('/')) lines.push(readScript(resolve(cwd, file), false));

  let folder = cwd;
  // The list grows as scripts are found.
  for (const line of lines) {
    for (const { groups: { by, path = '' } = {} } of line ? line.matchAll(RUNS_FILE) : []) {
      if (by?.startsWith('cd')) folder = resolve(folder, path);
      else if ((by || path.includes('/')) && lines.length <= MAX_SCRIPTS)
        lines.push(readScript(resolve(folder, path), by !== undefined));
    }
  }
  return lines;
}

/** What may stand before an assignment, also in a line within a line, and in cmd.exe. */
const BEFORE_ASSIGNMENT = [
  COMMAND_START,
  String.raw`(?:[)\x60]|-\w*c +['"]?)[ \t]*`,
  String.raw`(?<![\w.-])(?:env|sudo|export|declare) [^;&|\n]{0,200}?`,
  String.raw`(?:/c|[&|(])[ "@]*set +"?`,
].join('|');
/** An assignment in any shell's spelling, and the rest of its command. */
const ASSIGNS = new RegExp(
  String.raw`(?:(?:${BEFORE_ASSIGNMENT})\bNODE_OPTIONS=(?!\*)|env:NODE_OPTIONS *=|\b(?:set +-\w+|setenv) +NODE_OPTIONS\b)` +
    String.raw`((?:${QUOTED}|[^;&|\n])*)`,
  'gi',
);
const UNSETS =
  /\bunset [\w -]{0,200}NODE_OPTIONS\b|\benv .{0,200}(-u ?|--unset[ =])NODE_OPTIONS\b(?! node --require )|\benv (-i?|--ignore-environment) [^;&|\n]{0,999}\b(node|npm|npx|yarn|pnpm)\b/;

/** Warns of what these lines, once mended, still do to the preload, or lose by it. */
export function warnOfLostOptions(lines: string[], own: string | undefined): void {
  const relevant = lines.filter((line) => /NODE_OPTIONS|env -/i.test(line));
  const drops = (line: string): boolean =>
    UNSETS.test(line) || [...line.matchAll(ASSIGNS)].some(([, value = '']) => !KEEPS_PRELOAD.test(value));
  if (relevant.some(drops))
    warnOnce(
      'WARN_PROXY_CHILD',
      'A command replaces or removes NODE_OPTIONS, so the Node programs that it starts may not use the proxy. ' +
        'Make it keep the old value, as in NODE_OPTIONS="$NODE_OPTIONS --max-old-space-size=4096".',
    );
  if (own === undefined && relevant.some((line) => /\$\{NODE_OPTIONS:?[-=][^}]/.test(line)))
    warnOnce(
      'WARN_PROXY_CHILD',
      "A script's default for NODE_OPTIONS does not apply, since the variable is set for proxywide's preload. " +
        'Add those options to the variable, as in NODE_OPTIONS="$NODE_OPTIONS --max-old-space-size=4096".',
    );
}
