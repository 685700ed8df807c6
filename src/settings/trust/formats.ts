import { X509Certificate } from 'node:crypto';
import {
  type Element,
  FIELD_0,
  OBJECT_IDENTIFIER,
  SEQUENCE,
  childrenOf,
  firstElement,
} from '../../common/der';
import { decodeFile } from '../text-file';

const INTEGER = 0x02;
/** The object identifiers of the uses `serverAuth` and `anyExtendedKeyUsage`. */
const SERVER_USES = ['2b06010505070301', '551d2500'];

/** A file's certificates as PEM, or why it gives none. */
export type Contents = string[] | 'none' | 'damaged' | 'disabled' | 'private key';

/** Reads X.509 certificates or PKCS #7 (`.p7b`), in DER or PEM. The content decides, not the name or label. */
export function certificatesIn(bytes: Buffer): Contents {
  try {
    if (bytes[0] === SEQUENCE && (bytes[1] ?? 0) >= 0x80) {
      const isKeyOrPfx = childrenOf(firstElement(bytes))[0]?.tag === INTEGER;
      return isKeyOrPfx ? 'private key' : orElse(unpack(bytes), 'none');
    }
    const { blocks, hasCommentedOut } = readPem(decodeFile(bytes));
    return orElse(blocks.flatMap(unpack), hasCommentedOut || blocks.length > 0 ? 'disabled' : 'none');
  } catch {
    return 'damaged';
  }
}

function orElse(certificates: string[], reason: Contents): Contents {
  return certificates.length > 0 ? certificates : reason;
}

function unpack(bytes: Buffer): string[] {
  const outer = firstElement(bytes);
  const [first, second] = childrenOf(outer);
  const isPkcs7 = first?.tag === OBJECT_IDENTIFIER;
  const found = isPkcs7 ? signedDataCertificates(second) : [outer];
  if (!isPkcs7 && isDistrusted(bytes.subarray(outer.whole.length))) return [];
  return found.map(({ whole }) => new X509Certificate(whole).toString());
}

/** The `certificates` field of `SignedData` (RFC 2315, section 9.1). */
function signedDataCertificates(content: Element | undefined): Element[] {
  const fields = childrenOf(childrenOf(content)[0]);
  return childrenOf(fields.find(({ tag }) => tag === FIELD_0)).filter(({ tag }) => tag === SEQUENCE);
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
  const isLeadIn = (part: string): boolean => {
    const lastLine = part.split(/\\[rn]/).at(-1) ?? '';
    return LEAD_IN.test(lastLine.trimStart());
  };
  return (
    !/^\s*(#|;|\/\/ )/.test(before) && isLeadIn(sinceLast) && (first < 0 || isLeadIn(before.slice(0, first)))
  );
}

function decode(base64: string): Buffer {
  return Buffer.from(base64.replace(/\\[rn]|\s/g, ''), 'base64');
}

/** The certificate blocks that OpenSSL takes from a file: those whose first line is nothing but the label. */
export function strictPemBlocks(text: string): string[] {
  return (
    text.match(/(?<=^\uFEFF?)-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----/gm) ?? []
  );
}

export function toPem(label: string, bytes: Buffer): string {
  const lines = bytes.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}
