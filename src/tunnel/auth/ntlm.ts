import { createHash, createHmac, randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { now } from '../../common/timers';
import type { Login } from '../../settings/login';
import { md4 } from './md4';
import {
  FLAGS,
  MIC_AT,
  type ServerChallenge,
  negotiateMessage,
  readChallenge,
  withMicAnnounced,
  writeAuthenticate,
} from './ntlm-messages';
import type { Handshake } from './offer';

// NTLMv2 as MS-NLMP defines it. HTTP neither signs nor seals what follows, so no key is exchanged.

const MS_FROM_1601_TO_1970 = 11_644_473_600_000n;

/** What the client adds by itself. Given only by tests, to reproduce known answers. */
export interface ClientInput {
  nonce: Buffer;
  time: bigint;
  workstation: string;
}

export interface Authentication {
  readonly message: Buffer;
  /** Gives the signature of the session's first message. Present if `message` has a MIC. */
  readonly sign: ((data: Buffer) => Buffer) | undefined;
}

/** The three messages of NTLM, under the name of that scheme or of Negotiate. */
export function ntlmHandshake(scheme: 'NTLM' | 'Negotiate', login: Login): Handshake {
  const hello = negotiateMessage();
  let isAnswered = false;
  return {
    first: () => ({ header: `${scheme} ${hello.toString('base64')}`, opens: true }),
    next(challenge) {
      if (isAnswered || !challenge?.token) return undefined;
      isAnswered = true;
      const { message } = authenticate(hello, Buffer.from(challenge.token, 'base64'), login);
      return { header: `${scheme} ${message.toString('base64')}`, continues: true };
    },
  };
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
  const key = hmac(md4(utf16(login.password())), utf16(upperCase(user) + domain));
  const blob = clientBlob(challenge, client);
  const proof = hmac(key, challenge.nonce, blob);
  const message = writeAuthenticate(challenge.flags & hello.readUInt32LE(12), {
    lmResponse: challenge.time
      ? Buffer.alloc(24)
      : Buffer.concat([hmac(key, challenge.nonce, client.nonce), client.nonce]),
    ntResponse: Buffer.concat([proof, blob]),
    domain,
    user,
    workstation: client.workstation,
  });
  if (!challenge.time) return { message, sign: undefined };
  const sessionKey = hmac(key, proof);
  hmac(sessionKey, hello, challengeBytes, message).copy(message, MIC_AT);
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
