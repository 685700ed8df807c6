import { attempt } from '../../common/attempt';
import { lazy } from '../../common/lazy';
import type { Login } from '../../settings/login';
import type { Handshake } from './challenges';
import { FLAGS, authenticate, negotiateMessage } from './ntlm';

// A part of its own, so that reading certificates and logging in do not load each other.
const loadDer = lazy(() => require('../../common/der') as typeof import('../../common/der'));

// SPNEGO (RFC 4178) with NTLM as its one mechanism. Its messages are DER.

const TAG = { octets: 0x04, oid: 0x06, sequence: 0x30, application: 0x60, init: 0xa0, response: 0xa1 };
const FIELD = { mechTypes: 0xa0, token: 0xa2, mechListMic: 0xa3 };
const SPNEGO = encode(TAG.oid, Buffer.from('2b0601050502', 'hex'));
const MECH_TYPES = encode(TAG.sequence, encode(TAG.oid, Buffer.from('2b06010401823702020a', 'hex')));

export function spnegoHandshake(login: Login): Handshake {
  // A server that gets NTLM's MIC also wants the list of mechanisms signed (MS-SPNG, section 3.1.5.1).
  const hello = negotiateMessage(FLAGS.sign);
  let isAnswered = false;
  return {
    first() {
      const fields = encode(TAG.sequence, encode(FIELD.mechTypes, MECH_TYPES), octets(FIELD.token, hello));
      const token = encode(TAG.application, SPNEGO, encode(TAG.init, fields));
      return { header: `Negotiate ${token.toString('base64')}`, opens: true };
    },
    next(challenge) {
      const inner = !isAnswered && challenge?.token && responseToken(Buffer.from(challenge.token, 'base64'));
      if (!inner) return undefined;
      isAnswered = true;
      const { message, sign } = authenticate(hello, inner, login);
      const mic = sign ? [octets(FIELD.mechListMic, sign(MECH_TYPES))] : [];
      const token = encode(TAG.response, encode(TAG.sequence, octets(FIELD.token, message), ...mic));
      return { header: `Negotiate ${token.toString('base64')}`, continues: true };
    },
  };
}

/** The mechanism's token in a NegTokenResp. Undefined if there is none, as in a rejection, or for other bytes. */
export function responseToken(bytes: Buffer): Buffer | undefined {
  let inner: Buffer | undefined = bytes;
  for (const tag of [TAG.response, TAG.sequence, FIELD.token, TAG.octets]) inner &&= find(inner, tag);
  return inner;
}

/** The content of the first element with this tag, among those that follow one another in `bytes`. */
function find(bytes: Buffer, tag: number): Buffer | undefined {
  const { firstElement } = loadDer();
  let rest = bytes;
  // DER has no indefinite length (0x80), and no token needs more than four bytes for its length.
  while (rest[1] !== 0x80 && (rest[1] ?? 0) <= 0x84) {
    const element = attempt(() => firstElement(rest));
    if (!element || element.tag === tag) return element?.content;
    rest = rest.subarray(element.whole.length);
  }
  return undefined;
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
