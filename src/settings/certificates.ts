import { X509Certificate } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import tls from 'node:tls';
import { codeOf, configError } from '../common/errors';
import { decodeFile } from './text';

const LINUX_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

const nodeStore = (tls as Partial<Pick<typeof tls, 'getCACertificates'>>).getCACertificates;

/** Resolves a `ca` setting (paths, `system`, or the certificates themselves) to PEM certificates. */
export function loadCertificates(value: unknown, setting: string): string[] {
  return [value].flat().flatMap((source) => {
    if (Buffer.isBuffer(source)) return parse(source, 'the buffer', setting);
    if (typeof source !== 'string')
      throw configError(setting, 'it must be the path of a certificate file, or system');
    if (source === '') return [];
    if (source.includes('-----BEGIN')) return parse(Buffer.from(source), 'the text', setting);
    return /^system$/i.test(source) ? systemCertificates(setting) : readCertificates(source, setting);
  });
}

/** What `NODE_EXTRA_CA_CERTS` adds. Node has already warned if the file cannot be read. */
export function nodeExtraCertificates(): string[] {
  try {
    return loadCertificates(process.env.NODE_EXTRA_CA_CERTS ?? '', 'NODE_EXTRA_CA_CERTS');
  } catch {
    return [];
  }
}

/** What Node trusts when no `ca` is given. */
export function defaultCertificates(): string[] {
  return nodeStore?.('default') ?? [...tls.rootCertificates, ...nodeExtraCertificates()];
}

function systemCertificates(setting: string): string[] {
  const fromNode = nodeStore?.('system') ?? [];
  if (fromNode.length > 0) return fromNode;
  const bundle = [process.env.SSL_CERT_FILE, ...LINUX_BUNDLES].find((path) => path && existsSync(path));
  if (bundle && process.platform !== 'darwin') return readCertificates(bundle, setting);
  throw configError(
    setting,
    'this Node cannot read the system store; use Node 22.15 or later, or name a file',
  );
}

function readCertificates(path: string, setting: string): string[] {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw configError(
      setting,
      `${path} cannot be read (${codeOf(error)}); give the full path of a certificate file`,
    );
  }
  return parse(bytes, path, setting);
}

function parse(bytes: Buffer, source: string, setting: string): string[] {
  const isDer = bytes[0] === 0x30 && (bytes[1] ?? 0) > 0x80;
  const encoded = isDer ? [bytes] : base64Blocks(decodeFile(bytes));
  try {
    if (encoded.length > 0) return encoded.map((der) => new X509Certificate(der).toString());
  } catch {
    // Reported below, in the same words as a file with no certificate.
  }
  throw configError(
    setting,
    `${source} holds no certificate, or a damaged one; export it as X.509 in Base-64 (PEM) or DER, not .p7b or .pfx`,
  );
}

/** Works on the Base-64 alone, so line ends, indentation and a `\n` typed as two characters do not matter. */
function base64Blocks(text: string): Buffer[] {
  const blocks = [...text.matchAll(/-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----([^-]*)/g)].map(
    (m) => m[1] ?? '',
  );
  if (blocks.length === 0 && /^\s*MI[\sA-Za-z0-9+/=]+$/.test(text)) blocks.push(text);
  return blocks.map((block) => Buffer.from(block.replace(/\\[rn]|\s/g, ''), 'base64'));
}
