'use strict';
const fc = require('../../support/fast-check');
const { Login } = require('../../../src/settings/login');
const { canAnswer, digestHeader, parseChallenges } = require('../../../src/proxy/auth/challenges');
const {
  authenticate,
  negotiateMessage,
  responseToken,
  spnegoHandshake,
} = require('../../../src/proxy/auth/ntlm');
const { ntlmChallenge, spnegoResponse } = require('../../support/login-proxy');

test('NTLMv2 gives the responses of MS-NLMP, section 4.2.4', () => {
  const challenge = Buffer.from(
    '4e544c4d53535000020000000c000c003800000033828ae20123456789abcdef00000000000000002400240044000000' +
      '060070170000000f53006500720076006500720002000c0044006f006d00610069006e0001000c005300650072007600' +
      '6500720000000000',
    'hex',
  );
  const client = { nonce: Buffer.alloc(8, 0xaa), time: 0n, workstation: 'COMPUTER' };
  const { message } = authenticate(
    negotiateMessage(),
    challenge,
    new Login('Domain\\User', 'Password'),
    client,
  );
  const field = (at) => message.subarray(message.readUInt32LE(at + 4)).subarray(0, message.readUInt16LE(at));
  expect(field(12).toString('hex')).toBe('86c35097ac9cec102554764a57cccc19aaaaaaaaaaaaaaaa');
  expect(field(20).toString('hex', 0, 16)).toBe('68cd0ab851e51c96aabc927bebef6a1c');
  expect([28, 36, 44].map((at) => field(at).toString('utf16le'))).toEqual(['Domain', 'User', 'COMPUTER']);
});

test.each([
  ['MD5', '8ca523f5e9506fed4657c9700eebdbec'],
  ['SHA-256', '753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1'],
])('Digest with %s gives the response of RFC 7616, section 3.9.1', (algorithm, response) => {
  const [challenge] = parseChallenges([
    `Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm=${algorithm}, ` +
      'nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v"',
  ]);
  const request = { method: 'GET', uri: '/dir/index.html' };
  const cnonce = 'f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ';
  const answer = () => digestHeader(challenge, new Login('Mufasa', 'Circle of Life'), request, cnonce);
  expect(answer()).toContain(`response="${response}"`);
  expect(answer()).toContain('nc=00000002');
});

test('one header may hold several challenges', () => {
  const challenges = parseChallenges(['Negotiate, NTLM TlRMTQ==, Basic realm="a, \\"b\\"", charset=UTF-8']);
  expect(challenges.map(({ name, token, params }) => [name, token, Object.fromEntries(params)])).toEqual([
    ['Negotiate', undefined, {}],
    ['NTLM', 'TlRMTQ==', {}],
    ['Basic', undefined, { realm: 'a, "b"', charset: 'UTF-8' }],
  ]);
});

describe('whatever a proxy sends', () => {
  const login = new Login('CORP\\ada', 'secret');
  const bytes = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array));
  /** A valid message with a few bytes changed, and perhaps cut short. */
  const mangled = (valid) =>
    fc
      .tuple(
        fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { maxLength: 4 }),
        fc.nat(2 * valid.length),
      )
      .map(([changes, length]) => {
        const copy = Buffer.from(valid);
        for (const [at, value] of changes) copy[at] = value;
        return copy.subarray(0, length);
      });
  const validChallenge = ntlmChallenge().fill(7, 24, 32).fill(9, 64, 72);

  /** Runs a step that may refuse its input, but only in our words: a RangeError would be a read out of bounds. */
  function orRefusal(step) {
    try {
      return step();
    } catch (error) {
      expect(error.message).toBe('its challenge is not an NTLM message');
      return undefined;
    }
  }

  test('challenges are read the same in one header or several', () => {
    const word = fc.stringMatching(/^[a-z][a-z-]{0,6}$/);
    const text = fc.string({ unit: fc.constantFrom(...'a ,="\\é') });
    const params = fc.uniqueArray(fc.tuple(word, text), { selector: ([key]) => key, maxLength: 3 });
    const one = fc.tuple(word, fc.oneof(params, fc.base64String({ minLength: 4 })));
    const write = ([name, rest]) =>
      `${name} ${Array.isArray(rest) ? rest.map(([key, value]) => `${key}="${value.replace(/["\\]/g, '\\$&')}"`).join(' , ') : rest}`;
    fc.assert(
      fc.property(fc.array(one, { maxLength: 4 }), fc.boolean(), (challenges, isJoined) => {
        const values = challenges.map(write);
        const read = parseChallenges(isJoined ? [values.join(', ')] : values);
        expect(read.map(({ name, token, params }) => [name, token ?? [...params]])).toEqual(challenges);
      }),
    );
  });

  test.each([
    ['MD5-sess', 2],
    ['SHA-256-sess', 2],
    ['MD5', 3],
  ])('%s uses %i client nonces for three challenges with two nonces', (algorithm, count) => {
    const clientNonces = ['n1', 'n1', 'n2'].map((nonce) => {
      const [challenge] = parseChallenges([
        `Digest realm=r, qop=auth, nonce=${nonce}, algorithm=${algorithm}`,
      ]);
      return /cnonce="(\w+)"/.exec(digestHeader(challenge, login, { method: 'GET', uri: '/' }))[1];
    });
    expect(new Set(clientNonces).size).toBe(count);
  });

  test('a Digest answer is one header value, which gives the nonce back', () => {
    const pieces = [
      'Digest ',
      'realm=',
      'nonce=',
      'opaque=',
      'qop=auth',
      'algorithm=',
      'MD5-sess',
      'userhash=true',
    ];
    const noise = fc.string({
      unit: fc.constantFrom(...pieces, ...'", =\\\r\n\0\x7fé'),
      size: 'medium',
      maxLength: 30,
    });
    fc.assert(
      fc.property(noise, (text) => {
        const [challenge] = parseChallenges([`Digest ${text}`]);
        fc.pre(challenge !== undefined && canAnswer(challenge));
        const header = digestHeader(challenge, login, { method: 'GET', uri: '/' });
        expect(header).toMatch(/^Digest [ -~\x80-\xff]+$/);
        const nonce = (challenge.params.get('nonce') ?? '').replace(/[^ -~é]/g, '');
        expect(parseChallenges([header]).map(({ params }) => params.get('nonce'))).toEqual([nonce]);
      }),
    );
  });

  test('the largest head of awkward text is read in one pass', () => {
    for (const unit of ['"', '\\"', ' ', 'a ', 'a=', ',', '"\\'])
      expect(parseChallenges([`Digest a${unit.repeat(64_000 / unit.length)}b`])[0].scheme).toBe('digest');
  });

  test('NTLM refuses it or answers with fields that lie inside the message', () => {
    fc.assert(
      fc.property(fc.oneof(mangled(validChallenge), bytes(80)), (challenge) => {
        const { message } = orRefusal(() => authenticate(negotiateMessage(), challenge, login)) ?? {};
        for (let at = 12; message && at < 60; at += 8)
          expect(message.readUInt32LE(at + 4) + message.readUInt16LE(at)).toBeLessThanOrEqual(message.length);
      }),
    );
  });

  test('SPNEGO finds a token of any size', () => {
    fc.assert(fc.property(bytes(600), (token) => responseToken(spnegoResponse(token)).equals(token)));
  });

  test('SPNEGO refuses it or answers with NTLM’s third message', () => {
    fc.assert(
      fc.property(fc.oneof(mangled(spnegoResponse(validChallenge)), bytes(80)), (token) => {
        const handshake = spnegoHandshake(login);
        handshake.next();
        const offer = orRefusal(() => handshake.next(token.toString('base64')).value);
        const inner = offer && responseToken(Buffer.from(offer.header.split(' ')[1], 'base64'));
        if (offer) expect(inner.toString('latin1', 0, 9)).toBe('NTLMSSP\0\x03');
      }),
    );
  });
});
