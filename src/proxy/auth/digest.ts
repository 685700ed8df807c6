import { createHash, createHmac, randomBytes } from 'node:crypto';
import type { Login } from '../../settings/login';
import type { Challenge, Handshake, RequestLine } from './challenges';

const HASHES = new Map([
  ['MD5', 'md5'],
  ['SHA-256', 'sha256'],
  ['SHA-512-256', 'sha512-256'],
]);

const PARAMS = ['realm', 'nonce', 'opaque', 'qop', 'algorithm', 'userhash'];

const SESSION_SEED = randomBytes(16);

const nonceCounts = new WeakMap<Challenge, number>();

export function canAnswer(challenge: Challenge): boolean {
  return obstacleIn(challenge) === undefined;
}

export function digestHandshake(challenge: Challenge, login: Login, request: RequestLine): Handshake {
  return { first: () => ({ header: digestHeader(challenge, login, request) }) };
}

/** The answer to a Digest challenge (RFC 7616). A challenge may be answered again and again. */
export function digestHeader(
  challenge: Challenge,
  login: Login,
  { method, uri }: RequestLine,
  cnonce = clientNonceFor(challenge),
): string {
  const obstacle = obstacleIn(challenge);
  if (obstacle) throw new Error(obstacle);
  const hashName = hashFor(challenge) as string;
  const [realm = '', nonce = '', opaque, qop, algorithm, userhash] = PARAMS.map((name) =>
    challenge.params.get(name),
  );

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

/** A `-sess` proxy makes its session key once for each nonce (RFC 2617, 3.2.2.2), so ours must stay the same for it. */
function clientNonceFor({ params }: Challenge): string {
  if (!/-sess$/i.test(params.get('algorithm') ?? '')) return randomBytes(16).toString('hex');
  return createHmac('sha256', SESSION_SEED)
    .update(params.get('nonce') ?? '')
    .digest('hex')
    .slice(0, 32);
}

function hashFor({ params }: Challenge): string | undefined {
  return HASHES.get((params.get('algorithm') ?? 'MD5').toUpperCase().replace(/-SESS$/, ''));
}

/** Why a challenge cannot be answered, if it cannot. */
function obstacleIn(challenge: Challenge): string | undefined {
  if (!hashFor(challenge)) return 'its algorithm is not supported';
  const qop = challenge.params.get('qop');
  return qop === undefined || /(^|[\s,])auth($|[\s,])/i.test(qop) ? undefined : 'only qop=auth is supported';
}

function quote(text: string): string {
  return `"${text.replace(/[^\t -~\x80-\xff]/g, '').replace(/["\\]/g, '\\$&')}"`;
}
