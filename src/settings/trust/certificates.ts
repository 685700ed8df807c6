import { X509Certificate } from 'node:crypto';
import { accessSync, constants, existsSync, readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { fileURLToPath } from 'node:url';
import {
  type Element,
  FIELD_0,
  OBJECT_IDENTIFIER,
  SEQUENCE,
  childrenOf,
  firstElement,
} from '../../common/der';
import { ProxyError, attempt, codeOf, configError, isLocalShortage } from '../../common/errors';
import { expandHome } from '../text';
import { decodeFile } from '../text-file';

/** The files of a folder that are read. One that was renamed to `.bak` or `.disabled` is not among them. */
const CERTIFICATE_FILE = /^[^.].*\.(pem|crt|cer|cert|der|p7b|p7c|ca-bundle)$|^[\da-f]{8}\.\d+$|^[^.~]+$/i;

const EXPORT_REMEDY = 'export the CA certificate as PEM, DER or .p7b';
const FAULTS = {
  none: `holds no certificate; ${EXPORT_REMEDY}`,
  damaged: `holds a damaged certificate; ${EXPORT_REMEDY}`,
  disabled: 'holds no certificate that is in force; each is commented out, or marked as not for servers',
  'private key': `is a private key or a .pfx file; ${EXPORT_REMEDY}`,
};

const nodeStore = (tls as Partial<Pick<typeof tls, 'getCACertificates'>>).getCACertificates;
let fromSystemStore = new Set<string>();

/** Resolves a `ca` setting (files, folders, `system`, or the certificates themselves) to PEM certificates. */
export function loadCertificates(value: unknown, setting: string): string[] {
  return [...new Set([value].flat().flatMap((source) => loadSource(source, setting)))];
}

function loadSource(source: unknown, setting: string): string[] {
  if (Buffer.isBuffer(source)) return certificatesOrThrow(certificatesIn(source), 'the buffer', setting);
  if (typeof source !== 'string')
    throw configError(setting, 'it must be the path of a certificate file or folder, or system');
  if (source === '') return [];
  if (source.includes('-----BEGIN'))
    return certificatesOrThrow(certificatesIn(Buffer.from(source)), 'the text', setting);
  return /^system$/i.test(source) ? systemCertificates(setting) : readPath(source, setting);
}

/** The line of the file in `NODE_EXTRA_CA_CERTS` after which `proxywide run` has put the `ca` setting. */
export const ADDED_BY_RUN = '# Added by proxywide run';

/** A certificate block that OpenSSL takes from a file: one whose first line is nothing but the label. */
const STRICT_BLOCK = /(?<=^\uFEFF?)-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----/gm;

/** What `NODE_EXTRA_CA_CERTS` adds from the line `mark` on, read as strictly as Node reads it. Node has warned if it is unreadable. */
export function nodeExtraCertificates(mark = ''): string[] {
  const path = process.env.NODE_EXTRA_CA_CERTS;
  const text = (path && attempt(() => readFileSync(path, 'utf8'))) || '';
  const blocks = text.includes(mark) ? text.slice(text.indexOf(mark)).match(STRICT_BLOCK) : null;
  return blocks?.map((pem) => `${pem}\n`) ?? [];
}

/** What Node trusts when no `ca` is given. */
export function defaultCertificates(): string[] {
  return nodeStore?.('default') ?? [...tls.rootCertificates, ...nodeExtraCertificates()];
}

/** Whether a certificate came from the OS's store, which also holds intermediates that nobody chose to trust. */
export function isFromSystemStore(pem: string): boolean {
  return fromSystemStore.has(pem);
}

function systemCertificates(setting: string): string[] {
  const fromNode = nodeStore?.('system') ?? [];
  fromSystemStore = new Set(fromNode);
  if (fromNode.length > 0) return fromNode;
  const bundle = [process.env.SSL_CERT_FILE, ...SYSTEM_BUNDLES].find((path) => path && existsSync(path));
  if (bundle && process.platform !== 'darwin') return readPath(bundle, setting);
  throw configError(
    setting,
    'this Node cannot read the system store; use Node 22.15 or later, or name a file',
  );
}

function readPath(written: string, setting: string): string[] {
  try {
    const path = /^file:/i.test(written) ? fileURLToPath(written) : expandHome(written);
    if (statSync(path).isDirectory()) return readFolder(path, setting);
    return certificatesOrThrow(certificatesIn(readFileSync(path)), path, setting);
  } catch (error) {
    if (error instanceof ProxyError) throw error;
    const { path = written } = error as NodeJS.ErrnoException;
    const remedy = isLocalShortage(error)
      ? 'close some files, or raise ulimit -n'
      : 'give the full path of a certificate file or folder';
    throw configError(setting, `${path} cannot be read (${codeOf(error)}); ${remedy}`);
  }
}

/** Reads a folder's certificates, and skips keys and notes. Subfolders are left out: one may be a blocklist. */
function readFolder(folder: string, setting: string): string[] {
  const names = readdirSync(folder).filter((name) => CERTIFICATE_FILE.test(name));
  const certificates: string[] = [];
  for (const path of names.map((name) => join(folder, name)).filter(isReadableFile)) {
    const contents = certificatesIn(readFileSync(path));
    if (contents === 'damaged') throw configError(setting, `${path} ${FAULTS.damaged}`);
    if (Array.isArray(contents)) certificates.push(...contents);
  }
  return certificatesOrThrow(certificates, `the folder ${folder}`, setting);
}

/** False also for a dangling link, and for a key that only its owner may read. */
function isReadableFile(path: string): boolean {
  return attempt(() => (accessSync(path, constants.R_OK), statSync(path).isFile())) ?? false;
}

function certificatesOrThrow(contents: Contents, source: string, setting: string): string[] {
  if (Array.isArray(contents) && contents.length > 0) return contents;
  throw configError(setting, `${source} ${FAULTS[Array.isArray(contents) ? 'none' : contents]}`);
}

/** Where Debian, Red Hat, SUSE, and Alpine and the BSDs keep the file of all trusted certificates. */
export const SYSTEM_BUNDLES: readonly string[] = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

const INTEGER = 0x02;
/** The object identifiers of the uses `serverAuth` and `anyExtendedKeyUsage`. */
const SERVER_USES = ['2b06010505070301', '551d2500'];

/** A file's certificates as PEM, or why it gives none. */
type Contents = string[] | keyof typeof FAULTS;

/** Reads X.509 certificates or PKCS #7 (`.p7b`), in DER or PEM. The content decides, not the name or label. */
function certificatesIn(bytes: Buffer): Contents {
  try {
    if (bytes[0] === SEQUENCE && (bytes[1] ?? 0) >= 0x80) {
      const isKeyOrPfx = childrenOf(firstElement(bytes))[0]?.tag === INTEGER;
      return isKeyOrPfx ? 'private key' : unpack(bytes);
    }
    const { blocks, hasCommentedOut } = readPem(decodeFile(bytes));
    const found = blocks.flatMap(unpack);
    return found.length === 0 && (hasCommentedOut || blocks.length > 0) ? 'disabled' : found;
  } catch {
    return 'damaged';
  }
}

function unpack(bytes: Buffer): string[] {
  const outer = firstElement(bytes);
  const [first, second] = childrenOf(outer);
  if (first?.tag !== OBJECT_IDENTIFIER)
    return isDistrusted(bytes.subarray(outer.whole.length))
      ? []
      : [new X509Certificate(outer.whole).toString()];
  // It is PKCS #7, whose `SignedData` has the certificates in its first tagged field (RFC 2315, section 9.1).
  const field = childrenOf(childrenOf(second)[0]).find(({ tag }) => tag === FIELD_0);
  const found = childrenOf(field).filter(({ tag }) => tag === SEQUENCE);
  return found.map(({ whole }) => new X509Certificate(whole).toString());
}

/** Whether the uses that follow an OpenSSL `TRUSTED CERTIFICATE` rule out servers, as for a blocklisted CA. */
function isDistrusted(trailer: Buffer): boolean {
  if (trailer[0] !== SEQUENCE) return false;
  const fields = childrenOf(firstElement(trailer));
  const [trusted, rejected] = [SEQUENCE, FIELD_0].map((tag) => fields.find((field) => field.tag === tag));
  const namesServers = (uses: Element | undefined): boolean =>
    childrenOf(uses).some(({ content }) => SERVER_USES.includes(content.toString('hex')));
  return namesServers(rejected) || (trusted !== undefined && !namesServers(trusted));
}

const LABEL = '(?:(?:TRUSTED |X509 )?CERTIFICATE|PKCS ?#?7(?: SIGNED DATA)?|CMS)';
const BLOCK = new RegExp(`-----BEGIN ${LABEL}-----([^-]*)`, 'g');
/** The end of a block, with as much of the block as is on the same line. */
const BLOCK_END = /^.*-----END [^-]*-----/;
const BLOCK_COMMENT = /^[ \t]*(?:\/\*[^]*?\*\/|<!--[^]*?-->|<#[^]*?#>)/gm;
/** What may stand before a block on its line: indentation, a key as in `.npmrc` or JSON, an opening quote. */
const LEAD_IN = /^\s*(?:(?:export )?[{"\s]*[\w.[\]]+"?\s*[=:])?[\s,[]*(?:["'`][\s,]*["'`]|["'`])?$/;

/**
 * Decodes the certificate blocks in force. Line ends, indentation and a `\n` typed as two characters do not
 * matter. Comment marks are too many to list, so a block counts only if we know what stands before it.
 */
function readPem(text: string): { blocks: Buffer[]; hasCommentedOut: boolean } {
  if (/^\s*MI[\sA-Za-z0-9+/=]+$/.test(text)) return { blocks: [decode(text)], hasCommentedOut: false };
  const live = text.replace(/\r/g, '\n').replace(BLOCK_COMMENT, '');
  const blocks = [...live.matchAll(BLOCK)]
    .filter(({ index, 1: body = '' }) => !/[#;]/.test(body) && startsLine(live, index))
    .map(([, body = '']) => decode(body));
  return { blocks, hasCommentedOut: blocks.length < (text.match(BLOCK)?.length ?? 0) };
}

/** Whether nothing but a lead-in, and other blocks, stand before `index` on its line. */
function startsLine(text: string, index: number): boolean {
  const before = text.slice(text.lastIndexOf('\n', index) + 1, index);
  const first = before.indexOf('-----BEGIN');
  const sinceLast = before.replace(BLOCK_END, '');
  if (/^\s*(#|;|\/\/ )/.test(before)) return false;
  const isLeadIn = (part: string): boolean => LEAD_IN.test(part.replace(/^.*\\[rn]/s, '').trimStart());
  return isLeadIn(sinceLast) && (first < 0 || isLeadIn(before.slice(0, first)));
}

function decode(base64: string): Buffer {
  return Buffer.from(base64.replace(/\\[rn]|\s/g, ''), 'base64');
}
