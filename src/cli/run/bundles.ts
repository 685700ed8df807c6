import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { portableCa } from '../../settings/inherited';
import { NpmSettings } from '../../settings/npm/npm-settings';
import type { Settings } from '../../settings/settings';
import { type Environment, variable } from '../../settings/variables';
import {
  type Trust,
  gitTrust,
  namedBy,
  opensslFolders,
  pipConfigTrust,
  publicRoots,
  readTrust,
  systemTrust,
} from './earlier-trust';

/** What Python's requests trusts, and so pip. */
const requestsTrust = (): string[] => [
  ...(namedBy('REQUESTS_CA_BUNDLE', 'CURL_CA_BUNDLE') ?? [...systemTrust(), ...publicRoots()]),
  ...(namedBy('PIP_CERT') ?? pipConfigTrust()),
];

/** Each variable by which a tool is told what to trust, and what it trusted before. Undefined leaves it alone. */
const TOOLS: Record<string, () => Trust> = {
  CURL_CA_BUNDLE: () => [
    ...(namedBy('CURL_CA_BUNDLE', 'SSL_CERT_FILE') ?? systemTrust()),
    ...opensslFolders(),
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
export function writeBundles(settings: Settings, folder: string): Environment {
  const added = settings.certificates() ?? [];
  // Certificates are public, and a command may go on as another user.
  chmodSync(folder, 0o711);
  const paths = new Map<string, string>();
  const write = (earlier: string[]): string => {
    const text = [...new Set([...earlier, ...added])].map((piece) => `${piece.trim()}\n`).join('');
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
    if (earlier) variables[name] = write(earlier);
  }
  // npm takes the last spelling that it meets.
  if (variables.npm_config_cafile) variables.NPM_CONFIG_CAFILE = variables.npm_config_cafile;
  return variables;
}

/** `PROXYWIDE_CA` in a form that holds in any folder; undefined if it is not all that we add. */
function settingForNode(settings: Settings): string | undefined {
  const value = variable('PROXYWIDE_CA')?.value;
  if (value === undefined || settings.certificateSources().length > 1) return undefined;
  return value.startsWith('file:') ? value : portableCa(value);
}

/** With a `cafile` or `ca`, npm trusts nothing else. */
function npmTrust(): Trust {
  const value = new NpmSettings().certificateSource()?.value;
  if (value === undefined) return undefined;
  return value.includes('-----BEGIN') ? [value.replaceAll('\\n', '\n')] : readTrust(value);
}
