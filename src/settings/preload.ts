import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { requireFlag } from './plain-values';

/** The path of `register.js`. Undefined inside a program's bundle, where there is no such file. */
export function preloadPath(): string | undefined {
  const ownFile = typeof __filename === 'string' ? __filename : '';
  if (!/[\\/]dist[\\/](first-stage|node-options|lite)\.js$/.test(ownFile)) return undefined;
  const path = join(ownFile, '..', '..', 'register.js');
  return existsSync(path) ? path : undefined;
}

/** Whether the files that the preload at `path` loads are still there. */
export function isInstalled(path: string): boolean {
  return [path, join(path, '../dist/first-stage.js'), join(path, '../dist/core.js')].every(existsSync);
}

/** The words of `NODE_OPTIONS` as written. Spaces separate them, and within double quotes a backslash escapes. */
const WORD = /(?:[^ "]|"(?:[^"\\]|\\.)*"?)+/gs;

function unquoted(word: string): string {
  return word.replace(/"((?:[^"\\]|\\.)*)"?/gs, (_, text: string) => text.replace(/\\(.)/gs, '$1'));
}

/** The arguments that Node reads from a value of `NODE_OPTIONS`. */
export function splitNodeOptions(nodeOptions: string | undefined): string[] {
  return nodeOptions?.match(WORD)?.map(unquoted) ?? [];
}

const LOADING_FLAG = /^(?:-r|--r|--require|--import)(?:=(.*))?$/s;

/** One of Node's options as it was written, and the module that it loads, or else the empty string. */
type NodeOption = { words: string[]; module: string };

/** Joins each flag that loads a module with its operand. `read` gives the argument that a word stands for. */
function optionsIn(all: readonly string[], read = (word: string): string => word): NodeOption[] {
  const options: NodeOption[] = [];
  for (let at = 0; at < all.length;) {
    const flag = LOADING_FLAG.exec(read(all[at] as string));
    const words = all.slice(at, at + (flag && flag[1] === undefined ? 2 : 1));
    options.push({ words, module: flag?.[1] ?? read(words[1] ?? '') });
    at += words.length;
  }
  return options;
}

/** The package by its name, or by the path of its folder. */
const PACKAGE = /^(proxywide|(\.|[/\\]|\w+:).*[/\\]proxywide)$/;

/** Whether Node was told to load the main entry before the program, as by `-r proxywide`. */
export function preloadsMainEntry(): boolean {
  const flags = [...splitNodeOptions(process.env.NODE_OPTIONS), ...process.execArgv];
  return optionsIn(flags).some(({ module }) => PACKAGE.test(module));
}

/** Whether the operand of `--require` or `--import` is our preload, in this copy of the package or another. */
function isPreload(module: string, path: string): boolean {
  if (PACKAGE.test(module)) return true;
  if (!/register(\.js)?$/.test(module)) return false;
  if (PACKAGE.test(module.replace(/[/\\]register(\.js)?$/, ''))) return true;
  // The folder has another name where the package is linked, or stands in for global-agent.
  if (module.startsWith('file:')) return module === pathToFileURL(path).href;
  const file = module.startsWith('global-agent/') ? join(path, '..', '..', module) : resolve(module);
  return file === path || `${file}.js` === path;
}

/**
 * Rewrites `NODE_OPTIONS` as a list of options in which `undefined` stands for each mention of the preload.
 * Next.js hands its workers `-r` as `--r`, and joins the operands of a repeated `--require` with spaces.
 * Where it has done so to ours, they are parted again.
 */
function markPreload(nodeOptions: string, path: string): (string | undefined)[] {
  const options = optionsIn(nodeOptions.match(WORD) ?? [], unquoted).flatMap(({ words, module }) => {
    const joined = ` ${module} `.split(` ${path} `).map((piece) => piece.trim());
    if (joined.length === 1) return isPreload(module, path) ? undefined : words.join(' ');
    const others = joined.map((piece) => (piece && !isPreload(piece, path) ? requireFlag(piece) : ''));
    return others.flatMap((other) => [undefined, other]).slice(1);
  });
  return options.filter((option) => option !== '');
}

/** A value of `NODE_OPTIONS` that names the preload once, by its full path, since a child may start elsewhere. */
export function withPreload(nodeOptions: string | undefined, path: string): string {
  const flag = requireFlag(path);
  if (!nodeOptions || nodeOptions === flag) return flag;
  const marked = markPreload(nodeOptions, path);
  const options = marked.filter((option) => option !== undefined);
  let at = marked.indexOf(undefined);
  if (at === -1) {
    // Last, since Yarn's loader has to come first. But Next.js forgets a `--require=` that another follows.
    const last = options.findLastIndex((option) => option.startsWith('--require'));
    at = options[last]?.startsWith('--require=') ? last : options.length;
  }
  options.splice(at, 0, flag);
  return options.join(' ');
}

/** A value of `NODE_OPTIONS` without the preload. It is the same text if that did not name it. */
export function withoutPreload(nodeOptions: string | undefined, path: string): string | undefined {
  const marked = markPreload(nodeOptions ?? '', path);
  if (!marked.includes(undefined)) return nodeOptions;
  return marked.filter((option) => option !== undefined).join(' ') || undefined;
}

/**
 * Node's own arguments with each mention of the preload replaced by those that `replace` gives for its operand. They
 * stay as they are where it gives none.
 */
export function replacePreload(
  flags: readonly string[],
  path: string,
  replace: (operand: string) => string[] | undefined,
): string[] {
  return optionsIn(flags).flatMap(
    ({ words, module }) => (isPreload(module, path) && replace(module)) || words,
  );
}
