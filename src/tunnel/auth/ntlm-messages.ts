// The layout of NTLM's three messages (MS-NLMP, section 2.2).

export const FLAGS = {
  unicode: 0x1,
  oem: 0x2,
  requestTarget: 0x4,
  sign: 0x10,
  ntlm: 0x200,
  alwaysSign: 0x8000,
  extendedSessionSecurity: 0x80000,
  targetInfo: 0x800000,
  version: 0x2000000,
  key128: 0x20000000,
};
/** Where the third message holds its MIC. */
export const MIC_AT = 72;

const SIGNATURE = Buffer.from('NTLMSSP\0', 'latin1');
/** Windows 10.0 with no build number, and revision 15 of NTLM. Servers look for a MIC only behind a version. */
const VERSION = Buffer.of(10, 0, 0, 0, 0, 0, 0, 15);
const PAIR = { end: 0, flags: 6, timestamp: 7 };
const MIC_PRESENT = 0x2;
const MAX_FIELD = 0xffff;

export interface ServerChallenge {
  readonly flags: number;
  readonly nonce: Buffer;
  /** The server's AV pairs, as it sent them. */
  readonly targetInfo: Buffer;
  readonly time: Buffer | undefined;
}

export interface AuthenticateFields {
  readonly lmResponse: Buffer;
  readonly ntResponse: Buffer;
  readonly domain: string;
  readonly user: string;
  readonly workstation: string;
}

export function negotiateMessage(moreFlags = 0): Buffer {
  const { unicode, oem, requestTarget, ntlm, alwaysSign, extendedSessionSecurity, version, key128 } = FLAGS;
  const message = startMessage(1, 40);
  const flags =
    unicode | oem | requestTarget | ntlm | alwaysSign | extendedSessionSecurity | version | key128;
  message.writeUInt32LE(flags | moreFlags, 12);
  VERSION.copy(message, 32);
  return message;
}

export function readChallenge(bytes: Buffer): ServerChallenge {
  if (bytes.length < 32 || !bytes.subarray(0, 8).equals(SIGNATURE) || bytes.readUInt32LE(8) !== 2)
    throw new Error('its challenge is not an NTLM message');
  const flags = bytes.readUInt32LE(20);
  const targetInfo = readTargetInfo(bytes, flags);
  const time = readPairs(targetInfo).find(({ id, value }) => id === PAIR.timestamp && value.length === 8);
  return { flags, nonce: bytes.subarray(24, 32), targetInfo, time: time?.value };
}

/** The server's pairs, with the flag by which a client says that its message has a MIC. */
export function withMicAnnounced(targetInfo: Buffer): Buffer {
  const pairs = readPairs(targetInfo);
  const flags = Buffer.alloc(4);
  pairs.find(({ id }) => id === PAIR.flags)?.value.copy(flags);
  flags[0] = flags.readUInt8(0) | MIC_PRESENT;
  return Buffer.concat([
    ...pairs.filter(({ id }) => id !== PAIR.flags).map(({ id, value }) => writePair(id, value)),
    writePair(PAIR.flags, flags),
    writePair(PAIR.end, Buffer.alloc(0)),
  ]);
}

/** The third message, with zeros for its MIC. `agreed` are the flags that both sides have set. */
export function writeAuthenticate(agreed: number, given: AuthenticateFields): Buffer {
  const isUnicode = agreed & FLAGS.unicode;
  const names = [given.domain, given.user, given.workstation].map((name) =>
    Buffer.from(name, isUnicode ? 'utf16le' : 'latin1'),
  );
  const fields = [given.lmResponse, given.ntResponse, ...names, Buffer.alloc(0)];
  if (fields.some(({ length }) => length > MAX_FIELD))
    throw new Error('the answer would be too long for NTLM');
  const head = startMessage(3, MIC_AT + 16);
  let offset = head.length;
  fields.forEach(({ length }, index) => {
    head.writeUInt16LE(length, 12 + index * 8);
    head.writeUInt16LE(length, 14 + index * 8);
    head.writeUInt32LE(offset, 16 + index * 8);
    offset += length;
  });
  head.writeUInt32LE((isUnicode ? agreed & ~FLAGS.oem : agreed | FLAGS.oem) | FLAGS.version, 60);
  VERSION.copy(head, 64);
  return Buffer.concat([head, ...fields]);
}

function startMessage(type: number, size: number): Buffer {
  const message = Buffer.alloc(size);
  SIGNATURE.copy(message);
  message.writeUInt32LE(type, 8);
  return message;
}

/** Some servers set the flag and send no block, or one that points outside the message. */
function readTargetInfo(bytes: Buffer, flags: number): Buffer {
  if (!(flags & FLAGS.targetInfo) || bytes.length < 48) return Buffer.alloc(0);
  const start = bytes.readUInt32LE(44);
  const end = start + bytes.readUInt16LE(40);
  return start >= 48 && end <= bytes.length ? bytes.subarray(start, end) : Buffer.alloc(0);
}

function readPairs(bytes: Buffer): { id: number; value: Buffer }[] {
  const pairs = [];
  for (let at = 0; at + 4 <= bytes.length && bytes.readUInt16LE(at) !== PAIR.end;) {
    const end = at + 4 + bytes.readUInt16LE(at + 2);
    pairs.push({ id: bytes.readUInt16LE(at), value: bytes.subarray(at + 4, end) });
    at = end;
  }
  return pairs;
}

function writePair(id: number, value: Buffer): Buffer {
  const head = Buffer.alloc(4);
  head.writeUInt16LE(id);
  head.writeUInt16LE(value.length, 2);
  return Buffer.concat([head, value]);
}
