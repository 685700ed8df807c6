import { existsSync, readFileSync } from 'node:fs';
import { join, sep } from 'node:path';
import { attempt } from '../common/errors';
import { lazy } from '../common/lazy';
import { preloadPath, withPreload } from '../settings/preload';
import { shellQuoted } from '../settings/text';
import { rawVariable } from '../settings/variables';
import { UsageError, complain, print } from './output';

const loadProject = lazy(
  () => require('../settings/npm/npm-settings') as typeof import('../settings/npm/npm-settings'),
);

type Shell = 'sh' | 'fish' | 'powershell' | 'cmd';

const SHELL_NAMES: readonly [RegExp, Shell][] = [
  [/^((ba|da|a|z|m?k)?sh|posix)$/, 'sh'],
  [/^fish$/, 'fish'],
  [/^(powershell|pwsh)$/, 'powershell'],
  [/^cmd$/, 'cmd'],
];

/**
 * For each shell, one line that adds the preload at `path` to `NODE_OPTIONS`. Except in cmd, it reads the
 * variable when it is evaluated, and does nothing once the file is gone, so it can be pasted into a profile.
 */
const LINES: Record<Shell, (path: string, flag: string) => string> = {
  sh: (path, flag) =>
    `if [ -f ${shellQuoted(path)} ]; then case "\${NODE_OPTIONS-}" in *${shellQuoted(flag)}*) ;; ` +
    `*) NODE_OPTIONS="\${NODE_OPTIONS:+$NODE_OPTIONS }"${shellQuoted(flag)} ;; esac; export NODE_OPTIONS; fi`,
  fish: (path, flag) =>
    `if test -f ${forFish(path)}; and not string replace -q -- ${forFish(flag)} '' "$NODE_OPTIONS"; ` +
    `set -gx NODE_OPTIONS (string join -- ' ' $NODE_OPTIONS ${forFish(flag)} | string collect); end`,
  powershell: (path, flag) =>
    `if ((Test-Path -LiteralPath ${forPowerShell(path)}) -and -not "$env:NODE_OPTIONS".Contains(${forPowerShell(flag)})) ` +
    `{ $env:NODE_OPTIONS = ("$env:NODE_OPTIONS " + ${forPowerShell(flag)}).TrimStart() }`,
  cmd: (path) => `set NODE_OPTIONS=${forCmd(withPreload(rawVariable('NODE_OPTIONS'), path))}`,
};

/** `proxywide env`: prints what makes every Node program that a shell starts load the preload. */
export function env(args: string[], shellFlag: string | undefined): number {
  const [name, ...more] = shellFlag === undefined ? args : [shellFlag, ...args];
  const shell = name === undefined ? guessShell() : shellNamed(name);
  if (shell === undefined || more.length > 0)
    throw new UsageError('env takes one shell: sh, fish, powershell or cmd');
  const path = preloadPath();
  if (path === undefined) throw new Error('register.js is missing from this copy; install it again');
  const risk = riskOfRemoval(path);
  if (risk)
    complain(`this copy is in ${risk}. For a profile, first give the package's tarball to npm install -g.`);
  print(LINES[shell](path, withPreload(undefined, path)));
  return 0;
}

/** Where this copy is, if it may not stay there. No Node program starts while `NODE_OPTIONS` names a missing file. */
function riskOfRemoval(path: string): string | undefined {
  if (/[\\/]_npx[\\/]/.test(path)) return "npx's cache, which npm may clear";
  const project = loadProject().projectFolder(process.cwd());
  const isLocal =
    existsSync(join(project, 'package.json')) &&
    ['node_modules', '.yarn'].some((folder) => path.startsWith(join(project, folder, sep)));
  return isLocal ? 'this project, and no Node program of the shell starts once it is removed' : undefined;
}

/** The shell that a program's name or path stands for. A login shell's name starts with a dash. */
function shellNamed(program: string): Shell | undefined {
  const name = program.toLowerCase().replace(/^.*[\\/]|^-|\.exe$/g, '');
  return SHELL_NAMES.find(([pattern]) => pattern.test(name))?.[1];
}

/** The shell that started us, else the user's. Of Windows' two, only cmd sets `PROMPT`. */
function guessShell(): Shell {
  const known = shellNamed(parentName()) ?? shellNamed(rawVariable('SHELL') ?? '');
  if (known !== undefined || process.platform !== 'win32') return known ?? 'sh';
  return rawVariable('PROMPT') ? 'cmd' : 'powershell';
}

/** The parent process's name. Empty without `/proc`, and under npx, which starts us through its own shell. */
function parentName(): string {
  if (rawVariable('npm_command') === 'exec') return '';
  return attempt(() => readFileSync(`/proc/${process.ppid}/comm`, 'utf8').trim()) ?? '';
}

function forFish(text: string): string {
  return `'${text.replace(/['\\]/g, '\\$&')}'`;
}

/** Quotes for PowerShell. Non-ASCII goes by number: it decodes by the console's code page, and `’` is a quote. */
function forPowerShell(text: string): string {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  return `(${quoted.replace(/[^ -~]/g, (letter) => `' + [char]${letter.charCodeAt(0)} + '`)})`;
}

/**
 * Quotes for cmd. Its operators are plain text in double quotes, which Node drops anywhere in an option. A caret
 * would not do, as `call` doubles it. The two disagree on `\"`, after which no quoting suits both.
 */
function forCmd(options: string): string {
  if (/[\r\n]/.test(options) || /\\".*[&|<>^]/.test(options))
    throw new Error(
      'NODE_OPTIONS holds a line break or an escaped quote, which cmd cannot set safely; use PowerShell',
    );
  return options
    .replaceAll('%', '%%')
    .replace(/"[^"]*"?|[&|<>^]+/g, (part) => (part.startsWith('"') ? part : `"${part}"`));
}
