import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { delimiter, dirname, isAbsolute, join, resolve } from 'node:path';
import { parse } from 'ini';
import { attempt } from '../../common/attempt';
import { codeOf, isLocalShortage } from '../../common/errors';
import { warnOnce } from '../../common/events';
import { expandHome, homeFolder } from '../text';
import { decodeFile } from '../text-file';
import { type Found, rawVariable } from '../variables';
import { projectFolder } from './project';

export const NPM_HAS_NO_PROXY =
  'The proxy setting is npm, but npm has no proxy, so requests go direct. Run: npm config set https-proxy URL';

/** What `PROXYWIDE_PROXY=npm` stands for: the proxy, exceptions and certificates that npm itself would use. */
export class NpmSettings {
  readonly #config = new NpmConfig();
  #cafile: { written: string; path: string | undefined } | undefined;

  /** The proxies that npm's configuration names. The first is in force, whatever the scheme of the URL. */
  proxies(): Found[] {
    return [this.#config.get('https-proxy'), this.#config.get('proxy')].filter(
      (found) => found !== undefined,
    );
  }

  /** The variables that may change those values. */
  variables(): string[] {
    const names = ['https_proxy', 'proxy', 'noproxy', 'cafile', 'ca'].map((key) => `npm_config_${key}`);
    return names.flatMap((name) => [name, name.toUpperCase()]);
  }

  noProxy(): Found | undefined {
    const found = this.#config.get('noproxy');
    return found?.value.includes('\n') ? { ...found, value: found.value.replace(/\n+/g, ',') } : found;
  }

  /** The full path in `cafile`, else the certificates in `ca`. Like npm, it passes over a file that is not there. */
  certificateSource(): Found | undefined {
    const file = this.#config.get('cafile');
    const path = file && this.#locate(file);
    return file && path ? { name: file.name, value: path } : this.#config.get('ca');
  }

  #locate({ name, value }: Found): string | undefined {
    if (this.#cafile?.written !== value) {
      const path = resolve(expandHome(value));
      this.#cafile = { written: value, path: existsSync(path) ? path : undefined };
      if (!this.#cafile.path)
        warnOnce('WARN_PROXY_SETTING', `${name} names ${path}, which is not there. Correct it or remove it.`);
    }
    return this.#cafile.path;
  }
}

/** One source of npm's configuration. An empty value says that the key is turned off there. */
type Layer = (key: string) => Found | undefined;

/**
 * npm's configuration, ranked as @npmcli/config ranks it: `npm_config_*` variables, then the project's file, the
 * user's, the global one and npm's own. The files are read once; the variables are live.
 */
class NpmConfig {
  readonly #layers: Layer[] = [variableLayer()];

  constructor() {
    // Each file may say where the later ones are.
    const builtIn = fileLayer(builtInPath());
    const pathFor = (key: string): string | undefined => {
      const value = (this.get(key) ?? builtIn(key))?.value;
      return value ? resolve(expandHome(value)) : undefined;
    };
    // The working folder may have been removed.
    const cwd = attempt(() => process.cwd());
    if (cwd !== undefined) this.#layers.push(fileLayer(join(projectFolder(cwd), '.npmrc')));
    this.#layers.push(
      fileLayer(pathFor('userconfig') ?? join(rawVariable('HOME') || (homeFolder() ?? '/'), '.npmrc')),
    );
    const prefix = pathFor('prefix') ?? (rawVariable('PREFIX') || join(stagingRoot(), nodePrefix()));
    this.#layers.push(fileLayer(pathFor('globalconfig') ?? join(prefix, 'etc', 'npmrc')), builtIn);
  }

  /** The value in force, with a name that says where it is from. The items of a list are joined by line breaks. */
  get(key: string): Found | undefined {
    for (const layer of this.#layers) {
      const found = layer(key);
      if (found) return found.value === '' ? undefined : found;
    }
    return undefined;
  }
}

/** Reads `npm_config_*`, in any case and with `-` or `_`. Only the two usual spellings are seen if set later. */
function variableLayer(): Layer {
  const present = Object.keys(process.env);
  const spellings = new Map<string, string[]>();
  const namesOf = (key: string): string[] => {
    const usual = `npm_config_${key.replaceAll('-', '_')}`;
    const others = present.filter((name) => name.toLowerCase().replaceAll('-', '_') === usual);
    return [...new Set([usual, usual.toUpperCase(), ...others])];
  };
  return (key) => {
    if (!spellings.has(key)) spellings.set(key, namesOf(key));
    for (const name of spellings.get(key) ?? []) {
      const value = rawVariable(name);
      if (value) return { name, value: textOf(value) };
    }
    return undefined;
  };
}

function fileLayer(path: string): Layer {
  const entries = Object.entries(parse(readIfThere(path)) as Record<string, unknown>);
  const values = new Map(
    entries.map(([key, value]) => [key, { name: `${key} in ${path}`, value: textOf(value) }]),
  );
  return (key) => values.get(key);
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

/** `DESTDIR`, which npm puts before Node's prefix outside Windows. */
function stagingRoot(): string {
  return process.platform === 'win32' ? '' : (rawVariable('DESTDIR') ?? '');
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
  const folders = [
    dirname(process.execPath),
    ...(rawVariable('PATH') ?? '').split(delimiter).filter(isAbsolute),
  ];
  const usual = join(nodePrefix(), process.platform === 'win32' ? '' : 'lib', 'node_modules', 'npm');
  const found = folders.flatMap((folder, at) => [
    linkedNpmIn(folder),
    at === 0 ? usual : join(folder, 'node_modules', 'npm'),
  ]);
  return join(found.find((folder) => folder && existsSync(folder)) ?? usual, 'npmrc');
}

/** The package that a link named `npm` in this folder leads to. A version manager's shim leads to none. */
function linkedNpmIn(folder: string): string | undefined {
  const script = attempt(() => realpathSync(join(folder, 'npm')));
  return script?.endsWith(join('bin', 'npm-cli.js')) ? dirname(dirname(script)) : undefined;
}
