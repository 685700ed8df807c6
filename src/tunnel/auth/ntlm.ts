import { createHmac, randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { now } from '../../common/timers';
import type { Login } from '../../settings/login';
import type { Offer } from './authenticator';
import { md4 } from './md4';
import type { Exchange } from './schemes';

// NTLMv2 as MS-NLMP defines it. No signing or sealing: HTTP uses neither.

const SIGNATURE = Buffer.from('NTLMSSP\0', 'latin1');
const UNICODE = 0x1;
const OEM = 0x2;
const REQUEST_TARGET = 0x4;
const NTLM = 0x200;
const ALWAYS_SIGN = 0x8000;
const EXTENDED_SESSION_SECURITY = 0x80000;
const TARGET_INFO = 0x800000;
const COMMON_FLAGS = REQUEST_TARGET | NTLM | ALWAYS_SIGN | EXTENDED_SESSION_SECURITY;
const TIMESTAMP_PAIR = 7;
const MS_FROM_1601_TO_1970 = 11_644_473_600_000n;

/** What the client adds by itself. Given only by tests, to reproduce known answers. */
export interface ClientInput {
  nonce: Buffer;
  time: bigint;
  workstation: string;
}

export function ntlmExchange(login: Login): Exchange {
  let answered = false;
  const offer = (message: Buffer): Offer => ({ header: `NTLM ${message.toString('base64')}` });
  return {
    first: () => ({ ...offer(negotiateMessage()), opens: true }),
    async next([challenge], sameConnection) {
      if (answered || !challenge?.token) return undefined;
      answered = true;
      if (!sameConnection)
        throw new Error('it closed the connection in mid-handshake; it must allow keep-alive');
      return {
        ...offer(authenticateMessage(Buffer.from(challenge.token, 'base64'), login)),
        continues: true,
      };
    },
  };
}

function negotiateMessage(): Buffer {
  const message = Buffer.alloc(32);
  SIGNATURE.copy(message);
  message.writeUInt32LE(1, 8);
  message.writeUInt32LE(COMMON_FLAGS | UNICODE | OEM, 12);
  return message;
}

export function authenticateMessage(challenge: Buffer, login: Login, client = freshInput()): Buffer {
  if (
    challenge.length < 32 ||
    !challenge.subarray(0, 8).equals(SIGNATURE) ||
    challenge.readUInt32LE(8) !== 2
  ) {
    throw new Error('its challenge is not an NTLM message');
  }
  const flags = challenge.readUInt32LE(20);
  const serverNonce = challenge.subarray(24, 32);
  const targetInfo = readTargetInfo(challenge, flags);
  const serverTime = findPair(targetInfo, TIMESTAMP_PAIR);

  // `DOMAIN\user` is split. `user@domain` goes whole, with no domain, as Windows sends it.
  const slash = login.username.indexOf('\\');
  const domain = login.username.slice(0, Math.max(slash, 0));
  const user = login.username.slice(slash + 1);
  const key = hmac(md4(utf16(login.password())), utf16(user.toUpperCase() + domain));

  const time = Buffer.alloc(8);
  time.writeBigUInt64LE(client.time);
  const zeros = Buffer.alloc(4);
  const blob = Buffer.concat([
    Buffer.of(1, 1, 0, 0),
    zeros,
    serverTime ?? time,
    client.nonce,
    zeros,
    targetInfo,
    zeros,
  ]);
  const ntResponse = Buffer.concat([hmac(key, serverNonce, blob), blob]);
  const lmResponse = serverTime
    ? Buffer.alloc(24)
    : Buffer.concat([hmac(key, serverNonce, client.nonce), client.nonce]);

  const text = (value: string): Buffer => (flags & UNICODE ? utf16(value) : Buffer.from(value, 'latin1'));
  const fields = [
    lmResponse,
    ntResponse,
    text(domain),
    text(user),
    text(client.workstation),
    Buffer.alloc(0),
  ];
  const head = Buffer.alloc(64);
  SIGNATURE.copy(head);
  head.writeUInt32LE(3, 8);
  let offset = head.length;
  fields.forEach((field, index) => {
    head.writeUInt16LE(field.length, 12 + index * 8);
    head.writeUInt16LE(field.length, 14 + index * 8);
    head.writeUInt32LE(offset, 16 + index * 8);
    offset += field.length;
  });
  head.writeUInt32LE((flags & (COMMON_FLAGS | TARGET_INFO)) | (flags & UNICODE ? UNICODE : OEM), 60);
  return Buffer.concat([head, ...fields]);
}

function freshInput(): ClientInput {
  const time = (BigInt(now()) + MS_FROM_1601_TO_1970) * 10_000n;
  return { nonce: randomBytes(8), time, workstation: hostname().replace(/\..*/, '').toUpperCase() };
}

/** Some servers set the flag and send no block, or one that points outside the message. */
function readTargetInfo(challenge: Buffer, flags: number): Buffer {
  if (!(flags & TARGET_INFO) || challenge.length < 48) return Buffer.alloc(0);
  const start = challenge.readUInt32LE(44);
  const end = start + challenge.readUInt16LE(40);
  return start >= 48 && end <= challenge.length ? challenge.subarray(start, end) : Buffer.alloc(0);
}

function findPair(pairs: Buffer, id: number): Buffer | undefined {
  for (let at = 0; at + 4 <= pairs.length; at += 4 + pairs.readUInt16LE(at + 2)) {
    if (pairs.readUInt16LE(at) === id) return pairs.subarray(at + 4, at + 4 + pairs.readUInt16LE(at + 2));
  }
  return undefined;
}

function hmac(key: Buffer, ...parts: Buffer[]): Buffer {
  return createHmac('md5', key).update(Buffer.concat(parts)).digest();
}

function utf16(text: string): Buffer {
  return Buffer.from(text, 'utf16le');
}
