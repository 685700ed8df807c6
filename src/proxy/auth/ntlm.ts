import { createHash, createHmac, randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import jsMd4 from 'js-md4';
import { childrenOf, firstElement } from '../../common/der';
import { attempt } from '../../common/errors';
import { now } from '../../common/timers';
import type { Login } from '../../settings/login';
import type { Handshake } from './challenges';

// OpenSSL 3 has dropped MD4. The package's types promise a named export, where its CommonJS file exports the function.
const md4 = jsMd4 as unknown as typeof jsMd4.md4;

// NTLMv2 as MS-NLMP defines it. HTTP neither signs nor seals what follows, so no key is exchanged.

const MS_FROM_1601_TO_1970 = 11_644_473_600_000n;

/** What the client adds by itself. Given only by tests, to reproduce known answers. */
interface ClientInput {
  nonce: Buffer;
  time: bigint;
  workstation: string;
}

interface Authentication {
  readonly message: Buffer;
  /** Gives the signature of the session's first message. Present if `message` has a MIC. */
  readonly sign: ((data: Buffer) => Buffer) | undefined;
}

/** The three messages of NTLM, under the name of that scheme or of Negotiate. */
export function* ntlmHandshake(scheme: 'NTLM' | 'Negotiate', login: Login): Handshake {
  const hello = negotiateMessage();
  const challenge = yield { header: `${scheme} ${hello.toString('base64')}`, opens: true };
  if (!challenge) return;
  const { message } = authenticate(hello, Buffer.from(challenge, 'base64'), login);
  yield { header: `${scheme} ${message.toString('base64')}`, continues: true };
}

/** The third message. If the challenge has a timestamp, it has a MIC over all three (section 3.1.5.1.2). */
export function authenticate(
  hello: Buffer,
  challengeBytes: Buffer,
  login: Login,
  client = freshInput(),
): Authentication {
  const challenge = readChallenge(challengeBytes);
  const { domain, user } = splitUser(login.username);
  const key = hmac(Buffer.from(md4.digest(utf16(login.password()))), utf16(upperCase(user) + domain));
  const blob = clientBlob(challenge, client);
  const proof = hmac(key, challenge.nonce, blob);
  const lmResponse = challenge.time
    ? Buffer.alloc(24)
    : Buffer.concat([hmac(key, challenge.nonce, client.nonce), client.nonce]);
  const ntResponse = Buffer.concat([proof, blob]);
  const agreed = challenge.flags & hello.readUInt32LE(12);
  const message = writeAuthenticate(agreed, [lmResponse, ntResponse], [domain, user, client.workstation]);
  if (!challenge.time) return { message, sign: undefined };
  const sessionKey = hmac(key, proof);
  hmac(sessionKey, hello, challengeBytes, message).copy(message, MIC_OFFSET);
  const canSign = challenge.flags & FLAGS.extendedSessionSecurity;
  return { message, sign: canSign ? (data) => firstSignature(sessionKey, data) : undefined };
}

/** `DOMAIN\user` and `DOMAIN/user` are split. `user@domain` goes whole, with no domain, as Windows sends it. */
function splitUser(name: string): { domain: string; user: string } {
  const at = name.includes('\\') ? name.indexOf('\\') : name.indexOf('/');
  return { domain: name.slice(0, Math.max(at, 0)), user: name.slice(at + 1) };
}

/** Upper case as Windows has it: one UTF-16 unit for another, and only in pairs, so that ß, µ and ı stay. */
function upperCase(text: string): string {
  return text.replace(/[^]/g, (unit) => {
    const upper = unit.toUpperCase();
    return upper.length === 1 && (upper.toLowerCase() === unit || unit === 'ς') ? upper : unit;
  });
}

/** NTLMv2_CLIENT_CHALLENGE (section 2.2.2.7). */
function clientBlob({ time, targetInfo }: ServerChallenge, client: ClientInput): Buffer {
  const ownTime = Buffer.alloc(8);
  ownTime.writeBigUInt64LE(client.time);
  const zeros = Buffer.alloc(4);
  const pairs = time ? withMicAnnounced(targetInfo) : targetInfo;
  return Buffer.concat([Buffer.of(1, 1, 0, 0), zeros, time ?? ownTime, client.nonce, zeros, pairs, zeros]);
}

/** The signature with sequence number 0, under extended session security (section 3.4.4.2). */
function firstSignature(sessionKey: Buffer, data: Buffer): Buffer {
  const signingKey = createHash('md5')
    .update(sessionKey)
    .update('session key to client-to-server signing key magic constant\0')
    .digest();
  const sequence = Buffer.alloc(4);
  return Buffer.concat([Buffer.of(1, 0, 0, 0), hmac(signingKey, sequence, data).subarray(0, 8), sequence]);
}

function freshInput(): ClientInput {
  const time = (BigInt(now()) + MS_FROM_1601_TO_1970) * 10_000n;
  return { nonce: randomBytes(8), time, workstation: hostname().replace(/\..*/, '').toUpperCase() };
}

function hmac(key: Buffer, ...parts: Buffer[]): Buffer {
  return createHmac('md5', key).update(Buffer.concat(parts)).digest();
}

function utf16(text: string): Buffer {
  return Buffer.from(text, 'utf16le');
}

// The layout of NTLM's three messages (MS-NLMP, section 2.2).

const FLAGS = {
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
const MIC_OFFSET = 72;

const SIGNATURE = Buffer.from('NTLMSSP\0', 'latin1');
/** Windows 10.0 with no build number, and revision 15 of NTLM. Servers look for a MIC only behind a version. */
const VERSION = Buffer.of(10, 0, 0, 0, 0, 0, 0, 15);
const PAIR = { end: 0, flags: 6, timestamp: 7 };
const MIC_PRESENT = 0x2;
const MAX_FIELD_BYTES = 0xffff;

interface ServerChallenge {
  readonly flags: number;
  readonly nonce: Buffer;
  /** The server's AV pairs, as it sent them. */
  readonly targetInfo: Buffer;
  readonly time: Buffer | undefined;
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

function readChallenge(bytes: Buffer): ServerChallenge {
  if (bytes.length < 32 || !bytes.subarray(0, 8).equals(SIGNATURE) || bytes.readUInt32LE(8) !== 2)
    throw new Error('its challenge is not an NTLM message');
  const flags = bytes.readUInt32LE(20);
  const targetInfo = readTargetInfo(bytes, flags);
  const time = readPairs(targetInfo).find(({ id, value }) => id === PAIR.timestamp && value.length === 8);
  return { flags, nonce: bytes.subarray(24, 32), targetInfo, time: time?.value };
}

/** The server's pairs, with the flag by which a client says that its message has a MIC. */
function withMicAnnounced(targetInfo: Buffer): Buffer {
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
function writeAuthenticate(agreed: number, responses: Buffer[], names: string[]): Buffer {
  const isUnicode = agreed & FLAGS.unicode;
  const encodedNames = names.map((name) => Buffer.from(name, isUnicode ? 'utf16le' : 'latin1'));
  const noSessionKey = Buffer.alloc(0);
  const fields = [...responses, ...encodedNames, noSessionKey];
  if (fields.some(({ length }) => length > MAX_FIELD_BYTES))
    throw new Error('the answer would be too long for NTLM');
  const head = startMessage(3, MIC_OFFSET + 16);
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

/** The challenge's AV pairs. Empty if a server sets the flag and sends none, or points outside the message. */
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

// SPNEGO (RFC 4178) with NTLM as its one mechanism. Its messages are DER.

const TAG = { octets: 0x04, oid: 0x06, sequence: 0x30, application: 0x60, init: 0xa0, response: 0xa1 };
const FIELD = { mechTypes: 0xa0, token: 0xa2, mechListMic: 0xa3 };
const SPNEGO = encode(TAG.oid, Buffer.from('2b0601050502', 'hex'));
const MECH_TYPES = encode(TAG.sequence, encode(TAG.oid, Buffer.from('2b06010401823702020a', 'hex')));

export function* spnegoHandshake(login: Login): Handshake {
  // A server that gets NTLM's MIC also wants the list of mechanisms signed (MS-SPNG, section 3.1.5.1).
  const hello = negotiateMessage(FLAGS.sign);
  const fields = encode(TAG.sequence, encode(FIELD.mechTypes, MECH_TYPES), octets(FIELD.token, hello));
  const init = encode(TAG.application, SPNEGO, encode(TAG.init, fields));
  const answer = yield { header: `Negotiate ${init.toString('base64')}`, opens: true };
  const challenge = answer && responseToken(Buffer.from(answer, 'base64'));
  if (!challenge) return;
  const { message, sign } = authenticate(hello, challenge, login);
  const mic = sign ? [octets(FIELD.mechListMic, sign(MECH_TYPES))] : [];
  const response = encode(TAG.response, encode(TAG.sequence, octets(FIELD.token, message), ...mic));
  yield { header: `Negotiate ${response.toString('base64')}`, continues: true };
}

/** The mechanism's token in a NegTokenResp. Undefined if there is none, as in a rejection, or for other bytes. */
export function responseToken(bytes: Buffer): Buffer | undefined {
  let element = attempt(() => firstElement(bytes));
  if (element?.tag !== TAG.response) return undefined;
  for (const wanted of [TAG.sequence, FIELD.token, TAG.octets])
    element = attempt(() => childrenOf(element))?.find(({ tag }) => tag === wanted);
  return element?.content;
}

function octets(field: number, bytes: Buffer): Buffer {
  return encode(field, encode(TAG.octets, bytes));
}

function encode(tag: number, ...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const digits = [];
  for (let rest = content.length; rest > 0; rest >>= 8) digits.unshift(rest & 0xff);
  const length = content.length < 0x80 ? [content.length] : [0x80 + digits.length, ...digits];
  return Buffer.concat([Buffer.of(tag, ...length), content]);
}
