import { readFileSync, statSync } from 'node:fs';
import { resolve, sep } from 'node:path';
import { parseEnv } from 'node:util';
import { readVariable } from '../../settings/variables';

/** A program's name, without its folder or `.exe`. */
export function programName(file: string): string {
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
export function nodeOptionsInEnvFiles(flags: readonly string[], cwd: string): string | undefined {
  return valuesOf(flags, /^--env-file(-if-exists)?$/)
    .map((file) => readVariable(parseEnv(readSmallFile(resolve(cwd, file)) ?? ''), 'NODE_OPTIONS'))
    .findLast((value) => value !== undefined);
}

const MAX_SIZE = 256 * 1024;

/** The text of a regular file of modest size. Reading a pipe would take its content from the child. */
export function readSmallFile(path: string): string | undefined {
  try {
    const stats = statSync(path);
    return stats.isFile() && stats.size <= MAX_SIZE ? readFileSync(path, 'utf8') : undefined;
  } catch {
    return undefined;
  }
}
