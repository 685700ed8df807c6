'use strict';
const { Login } = require('../../src/settings/login');
const { parseChallenges } = require('../../src/tunnel/auth/challenges');
const { digestHeader } = require('../../src/tunnel/auth/digest');
const { md4 } = require('../../src/tunnel/auth/md4');
const { authenticate } = require('../../src/tunnel/auth/ntlm');
const { negotiateMessage } = require('../../src/tunnel/auth/ntlm-messages');

test.each([
  ['', '31d6cfe0d16ae931b73c59d7e0c089c0'],
  ['abc', 'a448017aaf21d8525fc10ae87aa6729d'],
  ['ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789', '043f8582f241db351ce627e153e7f0e4'],
  ['1234567890'.repeat(8), 'e33b4ddc9c38f2199c3e7b164fcc0536'],
])('MD4 of %j, from RFC 1320', (text, hash) => {
  expect(md4(Buffer.from(text)).toString('hex')).toBe(hash);
});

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
