// What other tools trust by themselves. A bundle that `run` names replaces that, and so has to hold it too.

import { execFileSync } from 'node:child_process';
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import tls from 'node:tls';
import { lazy } from '../../common/lazy';
import { SYSTEM_BUNDLES } from '../../settings/ca/system-bundles';
import { expandHome } from '../../settings/home';
import { decodeFile } from '../../settings/text';
import { rawVariable } from '../../settings/variables';

/** PEM text, in any number of pieces. Undefined where nothing is named, so that the next source applies. */
export type Trust = string[] | undefined;

/** Mozilla's roots, which Python's certifi and many others carry as Node does. */
export const publicRoots = (): string[] => [...tls.rootCertificates];

/** The system's store; on Windows and macOS its own additions too, where this Node can read them. */
export const systemTrust = lazy((): string[] => {
  const bundle = SYSTEM_BUNDLES.map(readTrust).find((pieces) => pieces.length > 0);
  if (bundle && process.platform !== 'darwin') return bundle;
  const { getCACertificates } = tls as Partial<typeof tls>;
  return [...(bundle ?? publicRoots()), ...(getCACertificates?.('system') ?? [])];
});

/** What the first of these variables that is set names. */
export function namedBy(...names: string[]): Trust {
  const path = names.map(rawVariable).find(Boolean);
  return path === undefined ? undefined : readTrust(path);
}

/** The folders in `SSL_CERT_DIR`, which curl stops reading once `CURL_CA_BUNDLE` is set. */
export function opensslFolders(): string[] {
  return (rawVariable('SSL_CERT_DIR') ?? '').split(delimiter).filter(Boolean).flatMap(readTrust);
}

/** `http.sslCAInfo`, and its forms for single URLs. `GIT_SSL_CAINFO` outranks them all. */
export function gitTrust(): string[] {
  const entries = gitConfig('^http\\.(.*\\.)?sslcainfo$');
  const general = entries.findLast(([key]) => key === 'http.sslcainfo');
  const forUrls = entries.filter(([key]) => key !== 'http.sslcainfo');
  return [
    ...(general ? readTrust(general[1]) : systemTrust()),
    ...forUrls.flatMap(([, path]) => readTrust(path)),
  ];
}

function gitConfig(pattern: string): [key: string, path: string][] {
  try {
    const options = { encoding: 'utf8', stdio: 'pipe', windowsHide: true } as const;
    const output = execFileSync('git', ['config', '--null', '--path', '--get-regexp', pattern], options);
    return [...output.matchAll(/([^\n\0]+)\n([^\0]*)\0/g)].map(([, key = '', path = '']) => [key, path]);
  } catch {
    // There is no git, or no such key.
    return [];
  }
}

/** The `cert` in pip's configuration files, which `PIP_CERT` and `REQUESTS_CA_BUNDLE` outrank. */
export function pipConfigTrust(): string[] {
  const lines = pipConfigFiles().flatMap((path) => [...readText(path).matchAll(/^cert[ \t]*[=:](.+)$/gm)]);
  const path = lines.at(-1)?.[1]?.trim();
  return path ? readTrust(expandHome(path)) : [];
}

/** The places that pip's "Configuration" page lists, for every system, weakest first. */
function pipConfigFiles(): string[] {
  const named = rawVariable('PIP_CONFIG_FILE');
  if (named === '/dev/null' || named === 'nul') return [];
  const under = (variable: string, ...rest: string[]): string[] => {
    const folder = rawVariable(variable);
    return folder ? [join(folder, ...rest)] : [];
  };
  const folders = [
    ...['/etc', '/etc/xdg/pip', '/Library/Application Support/pip'],
    ...under('ProgramData', 'pip'),
    ...['~/.pip', '~/pip', '~/.config/pip', '~/Library/Application Support/pip'].map(expandHome),
    ...['XDG_CONFIG_HOME', 'APPDATA'].flatMap((variable) => under(variable, 'pip')),
    ...under('VIRTUAL_ENV'),
  ];
  const file = process.platform === 'win32' ? 'pip.ini' : 'pip.conf';
  return [...folders.map((folder) => join(folder, file)), ...(named ? [named] : [])];
}

/** A file as it stands, or those of a folder that OpenSSL would look at. What cannot be read was not trusted. */
export function readTrust(path: string): string[] {
  try {
    const hashed = (): string[] => readdirSync(path).filter((name) => /^[\da-f]{8}\.\d+$/.test(name));
    const files = statSync(path).isDirectory() ? hashed().map((name) => join(path, name)) : [path];
    return files.map(readText).filter((text) => text.includes('-----BEGIN'));
  } catch {
    return [];
  }
}

function readText(path: string): string {
  try {
    return decodeFile(readFileSync(path));
  } catch {
    return '';
  }
}
