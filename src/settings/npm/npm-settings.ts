import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { delimiter, dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { parse } from 'ini';
import { attempt, codeOf, isLocalShortage } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { expandHome, homeFolder } from '../text';
import { decodeFile } from '../text-file';
import { type Found, rawVariable } from '../variables';

export const NPM_HAS_NO_PROXY =
  'The proxy setting is npm, but npm has no proxy, so requests go direct. Run: npm config set https-proxy URL';

/** The values of one file of npm's configuration. An empty one says that the key is turned off there. */
type NpmFile = ReadonlyMap<string, Found>;

/**
 * What `PROXYWIDE_PROXY=npm` stands for: the proxy, exceptions and certificates that npm itself would use. As in
 * @npmcli/config, `npm_config_*` variables come first, then the project's file, the user's, the global one and npm's own.
 * The files are read once; the variables are live.
 */
export class NpmSettings {
  readonly #presentVariables = Object.keys(process.env);
  readonly #files: NpmFile[] = [];
  readonly #builtIn = readFile(builtInPath());
  /** The working folder may have been removed. */
  readonly #cwd = attempt(() => process.cwd());

  constructor() {
    // Each file may say where the later ones are.
    const pathFor = (key: string): string | undefined => {
      const value = this.#get(key)?.value;
      return value && resolve(expandHome(value));
    };
    if (this.#cwd !== undefined) this.#files.push(readFile(join(projectFolder(this.#cwd), '.npmrc')));
    const home = rawVariable('HOME') || (homeFolder() ?? '/');
    this.#files.push(readFile(pathFor('userconfig') ?? join(home, '.npmrc')));
    const stagingRoot = process.platform === 'win32' ? '' : (rawVariable('DESTDIR') ?? '');
    const prefix = pathFor('prefix') ?? (rawVariable('PREFIX') || join(stagingRoot, nodePrefix()));
    this.#files.push(readFile(pathFor('globalconfig') ?? join(prefix, 'etc', 'npmrc')));
  }

  /** The proxies that npm's configuration names. The first is in force, whatever the scheme of the URL. */
  proxies(): Found[] {
    return ['https-proxy', 'proxy'].flatMap((key) => this.#get(key) ?? []);
  }

  /** The variables that may change those values. */
  variables(): string[] {
    return ['https-proxy', 'proxy', 'noproxy', 'cafile', 'ca'].flatMap((key) => this.#variablesOf(key));
  }

  noProxy(): Found | undefined {
    const found = this.#get('noproxy');
    return found && { ...found, value: found.value.replace(/\n+/g, ',') };
  }

  /** The full path in `cafile`, else the certificates in `ca`. Like npm, it passes over a file that is not there. */
  certificateSource(): Found | undefined {
    const file = this.#get('cafile');
    if (!file) return this.#get('ca');
    const path = resolve(this.#cwd ?? sep, expandHome(file.value));
    if (existsSync(path)) return { name: file.name, value: path };
    warnOnce(
      'WARN_PROXY_SETTING',
      `${file.name} names ${path}, which is not there. Correct it or remove it.`,
    );
    return this.#get('ca');
  }

  /** The value in force, with a name that says where it is from. The items of a list are joined by line breaks. */
  #get(key: string): Found | undefined {
    const name = this.#variablesOf(key).find(rawVariable);
    const file = [...this.#files, this.#builtIn].find((values) => values.has(key));
    const found = name ? { name, value: textOf(rawVariable(name)) } : file?.get(key);
    return found?.value ? found : undefined;
  }

  /** A key's `npm_config_*`, in any case and with `-` or `_`. Only the two usual spellings are seen if set later. */
  #variablesOf(key: string): string[] {
    const usual = `npm_config_${key.replaceAll('-', '_')}`;
    const others = this.#presentVariables.filter((name) => name.toLowerCase().replaceAll('-', '_') === usual);
    return [usual, usual.toUpperCase(), ...others];
  }
}

function readFile(path: string): NpmFile {
  const entries = Object.entries(parse(readIfThere(path)) as Record<string, unknown>);
  return new Map(entries.map(([key, value]) => [key, { name: `${key} in ${path}`, value: textOf(value) }]));
}

function readIfThere(path: string): string {
  try {
    return decodeFile(readFileSync(path));
  } catch (error) {
    if (isLocalShortage(error)) throw error;
    if (!/^(ENOENT|ENOTDIR)$/.test(codeOf(error) ?? ''))
      warnOnce(
        'WARN_PROXY_SETTING',
        `${path} cannot be read (${codeOf(error)}), so its proxy settings are not followed. Allow reading it.`,
      );
    return '';
  }
}

/** A value as text: empty for `false` and `null`, and with `${NAME}` and `${NAME?}` filled in. */
function textOf(value: unknown): string {
  if (Array.isArray(value)) return value.map(textOf).join('\n');
  if (typeof value !== 'string' || /^(false|null|undefined)$/.test(value.trim())) return '';
  return value.trim().replace(/(?<!\\)(\\*)\$\{([^${}?]+)(\??)\}/g, fillIn);
}

/** Expands one `${NAME}`. An odd number of backslashes keeps it as text; each pair stands for one. */
function fillIn(whole: string, backslashes: string, name: string, optional: string): string {
  const reference = whole.slice(backslashes.length);
  const value = backslashes.length % 2 === 1 ? reference : (rawVariable(name) ?? (optional ? '' : reference));
  return '\\'.repeat(backslashes.length >> 1) + value;
}

function nodePrefix(): string {
  const folder = dirname(process.execPath);
  return process.platform === 'win32' ? folder : dirname(folder);
}

/**
 * npm's own file, in the folder of the npm that is beside this Node, or else on the PATH. On Windows it moves the
 * prefix to `%APPDATA%`, and Debian's names `/etc/npmrc` as the global file.
 */
function builtInPath(): string {
  const usual = join(nodePrefix(), process.platform === 'win32' ? '' : 'lib', 'node_modules', 'npm');
  const path = (rawVariable('PATH') ?? '').split(delimiter).filter(isAbsolute);
  const onPath = path.flatMap((folder) => [linkedNpmIn(folder), join(folder, 'node_modules', 'npm')]);
  const candidates = [linkedNpmIn(dirname(process.execPath)), usual, ...onPath];
  return join(candidates.find((folder) => folder && existsSync(folder)) ?? usual, 'npmrc');
}

/** The package that a link named `npm` in this folder leads to. A version manager's shim leads to none. */
function linkedNpmIn(folder: string): string | undefined {
  const script = attempt(() => realpathSync(join(folder, 'npm')));
  return script?.endsWith(join('bin', 'npm-cli.js')) ? dirname(dirname(script)) : undefined;
}

/**
 * The folder whose `.npmrc` npm reads as the project's: the nearest with a `package.json` or `node_modules`, or the
 * root that lists that one as a workspace. See `loadLocalPrefix()` in @npmcli/config.
 */
export function projectFolder(cwd: string): string {
  const nearest = ancestry(cwd).find((folder) =>
    ['package.json', 'node_modules'].some((name) => existsSync(join(folder, name))),
  );
  if (nearest === undefined) return cwd;
  if (!existsSync(join(nearest, 'package.json'))) return nearest;
  const above = ancestry(nearest).slice(1);
  return above.find((root) => hasWorkspace(root, nearest)) ?? nearest;
}

/** A folder and those above it, nearest first. */
function ancestry(folder: string): string[] {
  const parent = dirname(folder);
  return parent === folder ? [folder] : [folder, ...ancestry(parent)];
}

/** Whether `root` lists `folder` as a workspace. The last pattern that fits decides, and `!` excludes. */
function hasWorkspace(root: string, folder: string): boolean {
  const path = `${relative(root, folder).split(sep).join('/')}/`;
  const last = attempt(() => workspacePatterns(root))?.findLast((pattern) =>
    globToRegExp(pattern.replace(/^!/, '')).test(path),
  );
  return last !== undefined && !last.startsWith('!');
}

/** Throws if the folder has no `package.json` that can be read. */
function workspacePatterns(root: string): string[] {
  const { workspaces } = JSON.parse(decodeFile(readFileSync(join(root, 'package.json')))) as {
    workspaces?: unknown[] | { packages?: unknown[] };
  };
  const patterns = Array.isArray(workspaces) ? workspaces : (workspaces?.packages ?? []);
  return patterns.filter((pattern) => typeof pattern === 'string');
}

/** Compiles a glob with `*`, `?`, `**` and `{a,b}`. The path to test ends with a slash. */
function globToRegExp(pattern: string): RegExp {
  const segments = pattern.split(/[\\/]/).filter((segment) => segment !== '' && segment !== '.');
  const sources = segments.map((segment) =>
    segment === '**' ? '(?:[^/]+/)*' : `${segmentSource(segment)}/`,
  );
  return new RegExp(`^${sources.join('')}$`);
}

function segmentSource(segment: string): string {
  return segment.replace(/\{([^{}]*)\}|\*+|[^\w-]/g, (token, choices: string | undefined) => {
    if (choices !== undefined) return `(?:${choices.split(',').map(segmentSource).join('|')})`;
    if (token.startsWith('*')) return '[^/]*';
    return token === '?' ? '[^/]' : `\\${token}`;
  });
}
