import { X509Certificate } from 'node:crypto';
import { decodeFile } from '../text';
import { type Element, FIELD_0, OBJECT_IDENTIFIER, SEQUENCE, childrenOf, firstElement } from './der';
import { readPem } from './pem';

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
