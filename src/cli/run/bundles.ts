import { execFileSync } from 'node:child_process';
import { chmodSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import tls from 'node:tls';
import { attempt } from '../../common/errors';
import { lazy } from '../../common/lazy';
import type { Config } from '../../settings/config';
import { NpmSettings } from '../../settings/npm/npm-settings';
import { portableCa } from '../../settings/table';
import { expandHome } from '../../settings/text';
import { decodeFile } from '../../settings/text-file';
import { ADDED_BY_RUN, SYSTEM_BUNDLES } from '../../settings/trust/certificates';
import { type Environment, rawVariable, variable } from '../../settings/variables';

/** What Python's requests trusts, and so pip. Its certifi carries Mozilla's roots, as Node does. */
const requestsTrust = (): string[] => [
  ...(namedBy('REQUESTS_CA_BUNDLE', 'CURL_CA_BUNDLE') ?? [...systemTrust(), ...tls.rootCertificates]),
  ...(namedBy('PIP_CERT') ?? pipConfigTrust()),
];

/** Each variable by which a tool is told what to trust, and what it trusted before. Undefined leaves it alone. */
const TOOLS: Record<string, () => Trust> = {
  CURL_CA_BUNDLE: () => [
    ...(namedBy('CURL_CA_BUNDLE', 'SSL_CERT_FILE') ?? systemTrust()),
    // curl stops reading these folders once this variable is set.
    ...(rawVariable('SSL_CERT_DIR') ?? '').split(delimiter).filter(Boolean).flatMap(readTrust),
  ],
  GIT_SSL_CAINFO: () => namedBy('GIT_SSL_CAINFO') ?? gitTrust(),
  SSL_CERT_FILE: () => namedBy('SSL_CERT_FILE') ?? systemTrust(),
  REQUESTS_CA_BUNDLE: requestsTrust,
  PIP_CERT: requestsTrust,
  // For a Node program that has lost the preload. This one adds to the tool's own roots.
  NODE_EXTRA_CA_CERTS: () => namedBy('NODE_EXTRA_CA_CERTS') ?? [],
  // These outrank the variables above, so they matter only if they are set.
  AWS_CA_BUNDLE: () => namedBy('AWS_CA_BUNDLE'),
  CARGO_HTTP_CAINFO: () => namedBy('CARGO_HTTP_CAINFO'),
  npm_config_cafile: npmTrust,
};

/**
 * Writes, for each tool, a file with what it trusted before and what our settings add. Returns the variables
 * that name the files.
 */
export function writeBundles(settings: Config, folder: string): Environment {
  const added = settings.certificates() ?? [];
  // Certificates are public, and a command may go on as another user.
  chmodSync(folder, 0o711);
  const paths = new Map<string, string>();
  const write = (earlier: string[], isMarked = false): string => {
    const pieces = isMarked ? [...earlier, ADDED_BY_RUN, ...added] : [...new Set([...earlier, ...added])];
    const text = pieces.map((piece) => `${piece.trim()}\n`).join('');
    if (!paths.has(text)) {
      const path = join(folder, `ca-${paths.size + 1}.pem`);
      writeFileSync(path, text);
      paths.set(text, path);
    }
    return paths.get(text) as string;
  };
  const variables: Environment = { PROXYWIDE_CA: settingForNode(settings) ?? write([]) };
  for (const [name, trust] of Object.entries(TOOLS)) {
    const earlier = trust();
    if (earlier) variables[name] = write(earlier, name === 'NODE_EXTRA_CA_CERTS');
  }
  // npm takes the last spelling that it meets.
  if (variables.npm_config_cafile) variables.NPM_CONFIG_CAFILE = variables.npm_config_cafile;
  return variables;
}

/** `PROXYWIDE_CA` in a form that holds in any folder; undefined if it is not all that we add. */
function settingForNode(settings: Config): string | undefined {
  const value = variable('PROXYWIDE_CA')?.value;
  if (value === undefined || settings.certificateSources().length > 1) return undefined;
  return value.startsWith('file:') ? value : portableCa(value);
}

/** The certificates in npm's `cafile` or `ca`. With either, npm trusts nothing else. */
function npmTrust(): Trust {
  const value = new NpmSettings().certificateSource()?.value;
  if (value === undefined) return undefined;
  return value.includes('-----BEGIN') ? [value.replaceAll('\\n', '\n')] : readTrust(value);
}

// What other tools trust by themselves. A bundle that `run` names replaces that, and so has to hold it too.

/** PEM text, in any number of pieces. Undefined where nothing is named, so that the next source applies. */
type Trust = string[] | undefined;

/** The system's store; on Windows and macOS its own additions too, where this Node can read them. */
const systemTrust = lazy((): string[] => {
  const bundle = SYSTEM_BUNDLES.map(readTrust).find((pieces) => pieces.length > 0);
  if (bundle && process.platform !== 'darwin') return bundle;
  const { getCACertificates } = tls as Partial<typeof tls>;
  return [...(bundle ?? tls.rootCertificates), ...(getCACertificates?.('system') ?? [])];
});

/** What the first of these variables that is set names. */
function namedBy(...names: string[]): Trust {
  const path = names.map(rawVariable).find(Boolean);
  return path === undefined ? undefined : readTrust(path);
}

/** `http.sslCAInfo`, and its forms for single URLs. `GIT_SSL_CAINFO` outranks them all. */
function gitTrust(): string[] {
  const entries = gitConfig('^http\\.(.*\\.)?sslcainfo$');
  const general = entries.findLast(([key]) => key === 'http.sslcainfo');
  const forUrls = entries.filter(([key]) => key !== 'http.sslcainfo');
  return [
    ...(general ? readTrust(general[1]) : systemTrust()),
    ...forUrls.flatMap(([, path]) => readTrust(path)),
  ];
}

function gitConfig(pattern: string): [key: string, path: string][] {
  const args = ['config', '--null', '--path', '--get-regexp', pattern];
  const options = { encoding: 'utf8', stdio: 'pipe', windowsHide: true } as const;
  // It fails if there is no git, or no such key.
  const output = attempt(() => execFileSync('git', args, options)) ?? '';
  return [...output.matchAll(/([^\n\0]+)\n([^\0]*)\0/g)].map(([, key = '', path = '']) => [key, path]);
}

/** The `cert` in pip's configuration files, which `PIP_CERT` and `REQUESTS_CA_BUNDLE` outrank. */
function pipConfigTrust(): string[] {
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

/** Reads a PEM file, or the files that OpenSSL would use in a folder. It skips what the tool could not read either. */
function readTrust(path: string): string[] {
  const hashed = attempt(() => readdirSync(path))?.filter((name) => /^[\da-f]{8}\.\d+$/.test(name));
  const files = hashed?.map((name) => join(path, name)) ?? [path];
  return files.map(readText).filter((text) => text.includes('-----BEGIN'));
}

function readText(path: string): string {
  return attempt(() => decodeFile(readFileSync(path))) ?? '';
}
