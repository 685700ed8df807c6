import { readFileSync, statSync } from 'node:fs';
import { dirname, join, resolve, sep } from 'node:path';
import { parseEnv } from 'node:util';
import { attempt } from '../../common/attempt';
import { warnOnce } from '../../common/events';
import { splitNodeOptions, withPreload, withoutPreload } from '../../settings/preload';
import { shellQuoted } from '../../settings/text';
import { type Environment, readVariable } from '../../settings/variables';
import { type Word, readCommands } from './shell-words';

/** A program that is about to start. */
export interface Command {
  readonly file: string;
  readonly args: readonly string[];
  readonly env: Environment;
  readonly cwd: string | undefined;
  /** On Windows, the arguments are joined without quoting. */
  readonly verbatim: boolean;
}

/**
 * The arguments and `NODE_OPTIONS` with which the Node programs in a command get the preload, and still start.
 * Unless it `isWanted`, none gets it that would not inherit it, and nothing is said of one that loses it.
 */
export function preloadCommand(
  command: Command,
  preload: string,
  isWanted: boolean,
): { args: readonly string[]; nodeOptions: string | undefined } {
  const given = readVariable(command.env, 'NODE_OPTIONS');
  const own = withoutPreload(given, preload);
  if (!isWanted && own === given) return { args: command.args, nodeOptions: given };

  const cwd = command.cwd ?? '.';
  const survey = new Survey(preload, cwd);
  const args = survey.program([command.file, ...command.args], command.verbatim).slice(1);
  // The variable outranks `--env-file`, so ours would hide what the file sets.
  const { nodeFlags } = survey;
  const fromFiles = own === undefined ? nodeFlags.map((flags) => nodeOptionsInEnvFiles(flags, cwd)) : [];
  const shared = [own, ...survey.assigned].flatMap(splitNodeOptions);
  const flagsByNode = nodeFlags.map((flags, at) => [...shared, ...splitNodeOptions(fromFiles[at]), ...flags]);
  const starts = nodeFlags.length > 0 ? flagsByNode : [shared];

  if (starts.some((flags) => barsReading(flags, dirname(preload), cwd))) {
    if (isWanted) warnOfPermission(preload);
    return { args: command.args, nodeOptions: own };
  }
  if (isWanted && survey.losesPreload) warnOfLostPreload();
  const base = own === undefined && nodeFlags.length === 1 ? fromFiles[0] : given;
  return { args: isWanted ? args : command.args, nodeOptions: withPreload(base, preload) };
}

function warnOfPermission(preload: string): void {
  // Our dependencies are beside us, or further up.
  const folder = /^.*?[/\\]node_modules(?=[/\\])/.exec(preload)?.[0] ?? dirname(preload);
  warnOnce(
    "A child under Node's permission model may not read proxywide, so it does not use the proxy. " +
      `Give it --allow-fs-read="${join(folder, '*')}".`,
  );
}

function warnOfLostPreload(): void {
  warnOnce(
    'A command replaces or removes NODE_OPTIONS, so the Node programs that it starts do not use the proxy. ' +
      'Make it keep the old value, as in NODE_OPTIONS="$NODE_OPTIONS --max-old-space-size=4096".',
  );
}

/** A program's name, without its folder or `.exe`. */
function programName(file: string): string {
  return file.replace(/^.*[/\\]|\.exe$/gis, '').toLowerCase();
}

export function isNode(file: string): boolean {
  return file === process.execPath || /^node(js)?\d*$/.test(programName(file));
}

const TAKES_FILE = /^(-r|--require|--import|--(experimental-)?loader|--allow-fs-\w+|--env-file.*)$/;

/** The arguments of `node` that are its own and not the script's. A word after a flag may be its value. */
export function flagsOfNode(args: readonly string[]): string[] {
  const end = args.findIndex((arg, at) => {
    if (arg.startsWith('-')) return arg === '--' || arg === '-';
    const flag = args[at - 1] ?? '';
    return !/^-[^=]*$/.test(flag) || (/^\S+\.[cm]?[jt]s$/.test(arg) && !TAKES_FILE.test(flag));
  });
  return args.slice(0, end === -1 ? undefined : end);
}

/** The values that an option is given, as `--name=value` or `--name value`. Node reads `_` in a name as `-`. */
function valuesOf(flags: readonly string[], names: RegExp): string[] {
  return flags.flatMap((flag, at) => {
    const [, name = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(flag) ?? [];
    return names.test(name.replaceAll('_', '-')) ? [value ?? flags[at + 1] ?? ''] : [];
  });
}

/** Whether these flags put Node under the permission model, and do not let it read all of a folder. */
export function barsReading(flags: readonly string[], folder: string, cwd: string): boolean {
  if (valuesOf(flags, /^--(experimental-)?permission$/).length === 0) return false;
  return !valuesOf(flags, /^--allow-fs-read$/).some((allowed) => {
    if (allowed === '*') return true;
    const [prefix = '', afterStar] = resolve(cwd, allowed).split('*');
    const start = afterStar !== undefined || prefix.endsWith(sep) ? prefix : prefix + sep;
    return allowed !== '' && (folder + sep).startsWith(start);
  });
}

/** The `NODE_OPTIONS` that the files named by `--env-file` set. */
function nodeOptionsInEnvFiles(flags: readonly string[], cwd: string): string | undefined {
  return valuesOf(flags, /^--env-file(-if-exists)?$/)
    .map((file) => readVariable(parseEnv(readSmallFile(resolve(cwd, file)) ?? ''), 'NODE_OPTIONS'))
    .findLast((value) => value !== undefined);
}

const MAX_FILE_BYTES = 256 * 1024;

/** The text of a regular file of modest size. Reading a pipe would take its content from the child. */
function readSmallFile(path: string): string | undefined {
  const stats = attempt(() => statSync(path));
  if (!stats?.isFile() || stats.size > MAX_FILE_BYTES) return undefined;
  return attempt(() => readFileSync(path, 'utf8'));
}

const POSIX_SHELL = /^(sh|bash|dash|ash|zsh|ksh|mksh)$/;
/** Words after which a command may still set variables for a program on this machine. */
const PREFIX =
  /^(!|\{|if|then|elif|else|do|while|until|time|exec|command|nohup|nice|timeout|env|export|declare|typeset|-.*|[\d.]+[smhd]?)$/s;
const ASSIGNMENT = 'NODE_OPTIONS=';
const KEEPS_PRELOAD = /(\$\{?|\$env:|[%!])NODE_OPTIONS\b|proxywide[/\\]+register/i;
/** An assignment or removal in any shell's spelling, for lines that we do not read word by word. */
const SETS_VARIABLE = /\bNODE_OPTIONS\s*=|\b(set\s+-\w+|setenv|unset|env:)\s*NODE_OPTIONS\b(?!\s*\+=)/i;
/** How many script files are read for one command. */
const MAX_SCRIPTS = 8;

/** A word's new text, or text to add to it where the shell expands the rest. */
type Edit = { readonly word: Word; readonly text: string };

/**
 * Reads a command, with the shell lines and scripts that it runs, for what they do to the Node programs in
 * them. It puts the preload into each assignment that would drop it from `NODE_OPTIONS`, and changes nothing else.
 */
export class Survey {
  /** The flags of each `node` in the command. */
  readonly nodeFlags: string[][] = [];
  /** The values that the command gives `NODE_OPTIONS`. */
  readonly assigned: string[] = [];
  /** The command drops the preload at a place that cannot be mended. */
  losesPreload = false;
  readonly #preload: string;
  readonly #cwd: string;
  #scripts = 0;

  constructor(preload: string, cwd: string) {
    this.#preload = preload;
    this.#cwd = cwd;
  }

  /** Mends a program's arguments. The first is the program. */
  program(argv: readonly string[], verbatim: boolean): string[] {
    if (programName(argv[0] ?? '') === 'cmd') return this.#cmd(argv, verbatim);
    const words = argv.map((text, at) => ({ text, isLiteral: true, start: at, end: at }));
    const edits = this.#command(words);
    return words.map((word) => edits.find((edit) => edit.word === word)?.text ?? word.text);
  }

  #line(line: string): string {
    const commands = readCommands(line);
    if (!commands) return this.#unread(line);
    const edits = commands.flatMap((words) => this.#command(words));
    let mended = line;
    for (const { word, text } of edits.sort((a, b) => b.word.end - a.word.end)) {
      const name = text.startsWith(ASSIGNMENT) && word.isLiteral ? ASSIGNMENT : '';
      const before = mended.slice(0, word.isLiteral ? word.start : word.end);
      mended = before + name + shellQuoted(text.slice(name.length)) + mended.slice(word.end);
    }
    return mended;
  }

  /** Takes what it can from a line whose words we cannot be sure of, and leaves it as it is. */
  #unread(line: string): string {
    this.#noteLoosely(line);
    if (SETS_VARIABLE.test(line) && !KEEPS_PRELOAD.test(line.replace(SETS_VARIABLE, '')))
      this.losesPreload = true;
    return line;
  }

  #noteLoosely(line: string): void {
    for (const command of line.split(/[&|;\n]/)) {
      const words = command.match(/[^\s"'^]+/g) ?? [];
      const value = /NODE_OPTIONS\s*=(.*)/i.exec(command)?.[1];
      if (value !== undefined) this.assigned.push(value.replace(/["']/g, ''));
      this.#noteNode(words);
    }
  }

  #noteNode(words: readonly string[]): void {
    const at = words.findIndex(isNode);
    if (at !== -1) this.nodeFlags.push(flagsOfNode(words.slice(at + 1)));
  }

  #command(words: readonly Word[]): Edit[] {
    const texts = words.map(({ text }) => text);
    const start = texts.findIndex(
      (text, at) =>
        !/^\w+=/.test(text) &&
        !PREFIX.test(text.replace(/^\/(usr\/)?bin\//, '')) &&
        !/^(-u|--unset)$/.test(texts[at - 1] ?? ''),
    );
    const prefix = start === -1 ? words : words.slice(0, start);
    const program = words.slice(prefix.length);
    this.#noteNode(texts.slice(prefix.length));
    if (removesVariable(texts.slice(0, prefix.length), texts.slice(prefix.length))) this.losesPreload = true;
    const assignments = prefix.filter(({ text }) => text.startsWith(ASSIGNMENT));
    return [...assignments.flatMap((word) => this.#assignment(word)), ...this.#interpreted(program)];
  }

  #assignment(word: Word): Edit[] {
    const value = word.text.slice(ASSIGNMENT.length);
    this.assigned.push(value);
    if (!word.isLiteral)
      return KEEPS_PRELOAD.test(value) ? [] : [{ word, text: ` ${withPreload(undefined, this.#preload)}` }];
    if (value.includes(this.#preload) || /proxywide[/\\]+register/.test(value)) return [];
    return [{ word, text: ASSIGNMENT + withPreload(value, this.#preload) }];
  }

  /** Follows a program into the line or the script that it runs. */
  #interpreted([program, ...args]: readonly Word[]): Edit[] {
    if (!program || isNode(program.text)) return [];
    const name = programName(program.text);
    if (/^(pwsh|powershell|fish|t?csh)$/.test(name)) this.#unread(args.map(({ text }) => text).join(' '));
    else if (POSIX_SHELL.test(name)) return this.#shell(args);
    else if (program.text.includes('/')) this.#script(program.text, false);
    return [];
  }

  #shell(args: readonly Word[]): Edit[] {
    const at = args.findIndex(
      ({ text }, at) => !/^[-+]/.test(text) && !/^[-+]\w*o$/.test(args[at - 1]?.text ?? ''),
    );
    const word = args[at];
    if (!word) return [];
    if (!args.slice(0, at).some(({ text }) => /^-\w*c/.test(text))) {
      this.#script(word.text, true);
      return [];
    }
    const text = this.#line(word.text);
    if (text === word.text) return [];
    if (!word.isLiteral) this.losesPreload = true;
    return word.isLiteral ? [{ word, text }] : [];
  }

  /** Reads a script file. It is never changed, so one that drops the preload only leads to a warning. */
  #script(file: string, isShellScript: boolean): void {
    if (this.#scripts++ >= MAX_SCRIPTS) return;
    const text = readSmallFile(resolve(this.#cwd, file)) ?? '';
    const interpreter = /^#!(.*)/.exec(text)?.[1]?.trim().split(/\s+/) ?? [];
    if (isShellScript || interpreter.some((word) => POSIX_SHELL.test(programName(word)))) {
      if (/NODE_OPTIONS|permission|--env-file/.test(text) && this.#line(text) !== text)
        this.losesPreload = true;
    } else {
      this.#noteNode(interpreter);
    }
  }

  /** Mends a line for cmd.exe, which takes the value of `set` as it stands, quotes too, up to the next `&`. */
  #cmd(argv: readonly string[], verbatim: boolean): string[] {
    const line = argv.slice(1).join(' ');
    this.#noteLoosely(line);
    const path = this.#preload;
    const isPlain = !/[ ()]/.test(path);
    const canBeWritten = !/[&|<>^%!"]/.test(path) && (isPlain || (verbatim && !line.includes('(')));
    const flag = isPlain ? `--require ${path}` : withPreload(undefined, path);
    return argv.map((arg) =>
      arg.replace(/(?<=(?:^"?|[&|(])[\s@]*set\s+"?NODE_OPTIONS=)[^&|]*/gi, (value) => {
        if (KEEPS_PRELOAD.test(value)) return value;
        if (!canBeWritten) this.losesPreload = true;
        return canBeWritten ? `${flag} ${value}` : value;
      }),
    );
  }
}

/** Whether a command is `unset NODE_OPTIONS`, or an `env` that takes it from a Node program. */
function removesVariable(prefix: readonly string[], [program = '', ...args]: readonly string[]): boolean {
  if (program === 'unset') return args.includes('NODE_OPTIONS');
  const afterEnv = /(?:^|[ /])env( .*)/s.exec(prefix.join(' '))?.[1] ?? '';
  if (/ (-u ?|--unset[ =])NODE_OPTIONS\b/.test(afterEnv)) return true;
  const runsNode = isNode(program) || /^(npm|npx|yarn|pnpm)$/.test(programName(program));
  return runsNode && / (-i?|--ignore-environment)( |$)/.test(afterEnv);
}
