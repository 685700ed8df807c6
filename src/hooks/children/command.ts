import { readFileSync, statSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve, sep } from 'node:path';
import { parseEnv } from 'node:util';
import { attempt } from '../../common/attempt';
import { warnOnce } from '../../common/events';
import {
  isInstalled,
  replacePreload,
  splitNodeOptions,
  withPreload,
  withoutPreload,
} from '../../settings/preload';
import { shellQuoted } from '../../settings/text';
import { type Environment, rawVariable, readVariable } from '../../settings/variables';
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
  const cwd = command.cwd ?? '.';
  const isThere = isInstalled(preload);
  const flags = isNode(command.file) ? flagsOfNode(command.args) : [];
  const argsWith = (mended: readonly string[]): string[] => [...mended, ...command.args.slice(flags.length)];
  // A child that may not read this copy has named one of its own.
  const asGiven = argsWith(
    barsReading(flags, dirname(preload), cwd) ? flags : withFullPath(flags, preload, isThere),
  );
  const without = { args: asGiven, nodeOptions: own };
  if (!isThere && isWanted) warnOfRemoval(preload);
  if (!isThere || (!isWanted && own === given)) return without;

  const survey = new Survey(preload, cwd);
  const args = survey.program([command.file, ...asGiven], command.verbatim).slice(1);
  const { nodes, assigned } = survey;
  // The variable outranks `--env-file`, so ours would hide what the file sets.
  const fromFiles = nodes.map((node) => (own === undefined ? nodeOptionsInEnvFiles(node) : undefined));
  const shared = [own, ...assigned].flatMap(splitNodeOptions);
  const starts = nodes.map((node, at) => [...shared, ...splitNodeOptions(fromFiles[at]), ...node.flags]);

  if ((starts.length > 0 ? starts : [shared]).some((all) => barsReading(all, dirname(preload), cwd))) {
    if (isWanted) warnOfPermission(preload);
    return without;
  }
  if (needsYarnLoader(preload, [own, ...assigned])) {
    if (isWanted) warnOfArchive();
    return { args: argsWith(withFullPath(flags, preload, false)), nodeOptions: own };
  }
  if (isWanted && survey.losesPreload) warnOfLostPreload();
  // A file's options can join ours only if they reach no other program. Otherwise the Node that loses them warns.
  const isAlone = nodes.length === 1 && !survey.isList;
  if (!isAlone && !isWanted && fromFiles.some(Boolean) && !nodes.some(loadsProxyFromFile)) return without;
  const base = own === undefined && isAlone ? fromFiles[0] : given;
  return { args: isWanted ? args : asGiven, nodeOptions: withPreload(base, preload) };
}

/** Node's flags with the preload named by its full path, since a child may start elsewhere; or without it. */
export function withFullPath(flags: readonly string[], preload: string, isKept: boolean): string[] {
  return replacePreload(flags, preload, (operand) => {
    if (!isKept) return [];
    return isAbsolute(operand) || operand.startsWith('file:') ? undefined : ['--require', preload];
  });
}

/** Whether Yarn Plug'n'Play keeps the package in an archive, and one of these values of `NODE_OPTIONS` lacks its loader. */
function needsYarnLoader(preload: string, values: (string | undefined)[]): boolean {
  const isInArchive = process.versions.pnp !== undefined && /(\.zip|__virtual__)[/\\]/.test(preload);
  return isInArchive && !values.every((value) => /\.pnp\.|NODE_OPTIONS/.test(value ?? ''));
}

export const ASSIGNS_PROXY = /(^|[\s"'])(https?|wss?|all|proxywide)_proxy\s*=/i;

function warnOfRemoval(preload: string): void {
  warnOnce(
    'WARN_PROXY_CHILD',
    `${dirname(preload)} has been removed, so Node children and workers do not use the proxy. ` +
      'Preload a copy that stays: npm install -g proxywide.',
  );
}

function warnOfArchive(): void {
  warnOnce(
    'WARN_PROXY_CHILD',
    "A child without Yarn's loader cannot read proxywide in its archive, so it does not use the proxy. " +
      'Run: yarn unplug proxywide',
  );
}

function warnOfPermission(preload: string): void {
  // Our dependencies are beside us, or further up.
  const folder = /^.*?[/\\]node_modules(?=[/\\])/.exec(preload)?.[0] ?? dirname(preload);
  warnOnce(
    'WARN_PROXY_CHILD',
    "A child under Node's permission model may not read proxywide, so it does not use the proxy. " +
      `Give it --allow-fs-read="${join(folder, '*')}".`,
  );
}

function warnOfLostPreload(): void {
  warnOnce(
    'WARN_PROXY_CHILD',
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

/** One `node` in a command. */
interface NodeStart {
  readonly flags: readonly string[];
  readonly cwd: string;
}

function envFilesOf({ flags, cwd }: NodeStart, more: string[] = []): string[] {
  const files = [...valuesOf(flags, /^--env-file(-if-exists)?$/), ...more];
  return files.map((file) => readSmallFile(resolve(cwd, file)) ?? '');
}

/** The `NODE_OPTIONS` that the files named by `--env-file` set. */
function nodeOptionsInEnvFiles(node: NodeStart): string | undefined {
  return envFilesOf(node)
    .map((text) => readVariable(parseEnv(text), 'NODE_OPTIONS'))
    .findLast((value) => value !== undefined);
}

/** Whether one of those files names a proxy, or the one that dotenv reads. */
function loadsProxyFromFile(node: NodeStart): boolean {
  return envFilesOf(node, ['.env']).some((text) => ASSIGNS_PROXY.test(text));
}

/** Warns if this process was given `NODE_OPTIONS` for the preload alone, and so has lost those of its `--env-file`. */
export function warnOfHiddenOptions(preload: string): void {
  const given = rawVariable('NODE_OPTIONS');
  if (!given || withoutPreload(given, preload) !== undefined) return;
  const hidden = withoutPreload(nodeOptionsInEnvFiles({ flags: process.execArgv, cwd: '.' }), preload);
  if (!hidden || !(require('node:worker_threads') as typeof import('node:worker_threads')).isMainThread)
    return;
  warnOnce(
    'WARN_PROXY_ENV_FILE',
    "Node has ignored the NODE_OPTIONS in its --env-file, since the variable was set already for proxywide's preload. " +
      'Put those options on the command line, or add them to the variable.',
  );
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
  readonly nodes: NodeStart[] = [];
  /** The command runs more than one program. */
  isList = false;
  /** The values that the command gives `NODE_OPTIONS`. */
  readonly assigned: string[] = [];
  /** The command drops the preload at a place that cannot be mended. */
  losesPreload = false;
  readonly #preload: string;
  #cwd: string;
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
    this.isList ||= commands.filter(([first]) => first?.text !== 'cd').length > 1;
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
    const commands = line.split(/[&|;\n]+/);
    this.isList ||= commands.length > 1;
    for (const command of commands) {
      const words = command.match(/[^\s"'^]+/g) ?? [];
      const value = /NODE_OPTIONS\s*=(.*)/i.exec(command)?.[1];
      if (value !== undefined) this.assigned.push(value.replace(/["']/g, ''));
      this.#noteNode(words);
    }
  }

  #noteNode(words: readonly string[]): void {
    const at = words.findIndex(isNode);
    if (at !== -1) this.nodes.push({ flags: flagsOfNode(words.slice(at + 1)), cwd: this.#cwd });
    if (words[0] === 'cd') this.#cwd = resolve(this.#cwd, words.at(-1) as string);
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
