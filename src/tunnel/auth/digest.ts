import { createHash, randomBytes } from 'node:crypto';
import type { Login } from '../../settings/login';
import type { Challenge } from './challenges';

const HASHES = new Map([
  ['MD5', 'md5'],
  ['SHA-256', 'sha256'],
  ['SHA-512-256', 'sha512-256'],
]);

const nonceCounts = new WeakMap<Challenge, number>();

/** The answer to a Digest challenge (RFC 7616). A challenge may be answered again and again. */
export function digestHeader(
  challenge: Challenge,
  login: Login,
  { method, uri }: { method: string; uri: string },
  cnonce = randomBytes(16).toString('hex'),
): string {
  const { realm = '', nonce = '', opaque, qop, algorithm, userhash } = Object.fromEntries(challenge.params);
  const hashName = HASHES.get((algorithm ?? 'MD5').toUpperCase().replace(/-SESS$/, ''));
  if (!hashName) throw new Error('its algorithm is not supported');
  if (qop !== undefined && !/(^|[\s,])auth($|[\s,])/i.test(qop))
    throw new Error('only qop=auth is supported');

  // Header text is Latin-1 throughout, so the login is first turned into its UTF-8 bytes.
  const [username, password] = [login.username, login.password()].map((text) =>
    Buffer.from(text).toString('latin1'),
  );
  const hash = (...parts: unknown[]): string =>
    createHash(hashName).update(parts.join(':'), 'latin1').digest('hex');
  const count = (nonceCounts.get(challenge) ?? 0) + 1;
  nonceCounts.set(challenge, count);
  const nc = count.toString(16).padStart(8, '0');

  const base = hash(username, realm, password);
  const secret = /-sess$/i.test(algorithm ?? '') ? hash(base, nonce, cnonce) : base;
  const response = hash(secret, nonce, ...(qop === undefined ? [] : [nc, cnonce, 'auth']), hash(method, uri));
  const hidesUser = /^true$/i.test(userhash ?? '');
  const fields = [
    `username=${quote(hidesUser ? hash(username, realm) : (username ?? ''))}`,
    `realm=${quote(realm)}`,
    `nonce=${quote(nonce)}`,
    `uri=${quote(uri)}`,
    `response="${response}"`,
    algorithm && `algorithm=${algorithm}`,
    opaque !== undefined && `opaque=${quote(opaque)}`,
    qop !== undefined && `qop=auth, nc=${nc}, cnonce=${quote(cnonce)}`,
    hidesUser && 'userhash=true',
  ];
  return `Digest ${fields.filter(Boolean).join(', ')}`;
}

function quote(text: string): string {
  return `"${text.replace(/[\r\n]/g, '').replace(/["\\]/g, '\\$&')}"`;
}
