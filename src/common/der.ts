/** One ASN.1 element. Node parses certificates, but none of the containers that they come in. */
export interface Element {
  readonly tag: number;
  readonly content: Buffer;
  /** The element with its tag and length. */
  readonly whole: Buffer;
}

export const SEQUENCE = 0x30;
export const OBJECT_IDENTIFIER = 0x06;
/** The first tagged field of a structure, written `[0]`. */
export const FIELD_0 = 0xa0;

const INDEFINITE = 0x80;

/** The element at the start of `bytes`. Throws a `RangeError` if it is cut short. */
export function firstElement(bytes: Buffer): Element {
  const [tag, first] = [bytes.readUInt8(0), bytes.readUInt8(1)];
  if (first === INDEFINITE) return indefiniteElement(tag, bytes);
  const lengthBytes = first > INDEFINITE ? first - INDEFINITE : 0;
  const start = 2 + lengthBytes;
  const end = start + (lengthBytes > 0 ? bytes.readUIntBE(2, lengthBytes) : first);
  if (end > bytes.length) throw new RangeError('An ASN.1 element is cut short');
  return { tag, content: bytes.subarray(start, end), whole: bytes.subarray(0, end) };
}

/** BER's form in which two zero bytes end the content. Java and NSS write PKCS #7 with it. */
function indefiniteElement(tag: number, bytes: Buffer): Element {
  let end = 2;
  while (bytes.readUInt16BE(end) !== 0) end += firstElement(bytes.subarray(end)).whole.length;
  return { tag, content: bytes.subarray(2, end), whole: bytes.subarray(0, end + 2) };
}

export function childrenOf(element: Element | undefined): Element[] {
  const children: Element[] = [];
  for (let rest = element?.content; rest?.length;) {
    const child = firstElement(rest);
    children.push(child);
    rest = rest.subarray(child.whole.length);
  }
  return children;
}
