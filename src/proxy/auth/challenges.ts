// What a proxy's challenge and our offer are made of, and Digest, which computes the one from the other's parameters.
import { createHash, createHmac, randomBytes } from 'node:crypto';
import type { Login } from '../../settings/login';

export interface Challenge {
  /** As the proxy wrote it. */
  readonly name: string;
  /** In lower case. */
  readonly scheme: string;
  /** The Base-64 that NTLM and Negotiate send in place of parameters. */
  token: string | undefined;
  readonly params: Map<string, string>;
}

/** A value for `Proxy-Authorization`. */
export interface Offer {
  readonly header: string;
  /** It opens a handshake, so the proxy will answer 407 and the request need not carry its body. */
  readonly opens?: boolean;
  /** It goes on with a handshake, and so must go on the same connection, which is logged in at the end. */
  readonly continues?: boolean;
  /** Only the proxy knows whether it is the handshake's last, as with a token of Negotiate. */
  readonly mayGoOn?: boolean;
}

/**
 * One run of one scheme. It yields each offer, and is given the token in the 407 that answers it. Its end means that
 * we were rejected. It may throw to say why the scheme cannot be used.
 */
export type Handshake =
  Generator<Offer, void, string | undefined> | AsyncGenerator<Offer, void, string | undefined>;

/** The request that a login is for. */
export interface RequestLine {
  readonly method: string;
  readonly uri: string;
}

/** An element of a list: all up to a comma that is outside quotes. No match is ever undone, so it takes one pass. */
const LIST_ELEMENT = /(?:[^",]+|"(?:[^"\\]+|\\.?)*"?)+/gs;

/** Reads `Proxy-Authenticate` values (RFC 9110, section 11.3). One value may hold several challenges. */
export function parseChallenges(values: readonly string[]): Challenge[] {
  const challenges: Challenge[] = [];
  for (const written of values.flatMap((value) => value.match(LIST_ELEMENT) ?? [])) {
    const element = written.trim();
    const name = /^[\w-]+(?=$|\s+[^=\s])/.exec(element)?.[0];
    if (name) challenges.push(bareChallenge(name));
    const rest = element.slice(name?.length).trimStart();
    const challenge = challenges.at(-1);
    if (!challenge || rest === '') continue;
    const [, key, value] = /^([\w*-]+)\s*=\s*([^=\s].*)$/s.exec(rest) ?? [];
    if (key && value) challenge.params.set(key.toLowerCase(), unquote(value));
    else if (name) challenge.token = rest;
  }
  return challenges;
}

export function bareChallenge(name: string): Challenge {
  return { name, scheme: name.toLowerCase(), token: undefined, params: new Map() };
}

function unquote(value: string): string {
  const isQuoted = value.length > 1 && value.startsWith('"') && value.endsWith('"');
  return isQuoted ? value.slice(1, -1).replace(/\\(.)/gs, '$1') : value;
}

// Digest (RFC 7616).

const HASHES = new Map([
  ['MD5', 'md5'],
  ['SHA-256', 'sha256'],
  ['SHA-512-256', 'sha512-256'],
]);

const PARAMS = ['realm', 'nonce', 'opaque', 'qop', 'algorithm', 'userhash'];

const SESSION_SEED = randomBytes(16);

const nonceCounts = new WeakMap<Challenge, number>();

export function canAnswer({ params }: Challenge): boolean {
  return hashFor(params.get('algorithm')) !== undefined && takesAuth(params.get('qop'));
}

/** The answer to a Digest challenge. A challenge may be answered again and again. */
export function digestHeader(
  challenge: Challenge,
  login: Login,
  { method, uri }: RequestLine,
  cnonce = clientNonceFor(challenge),
): string {
  const [realm = '', nonce = '', opaque, qop, algorithm, userhash] = PARAMS.map((name) =>
    challenge.params.get(name),
  );
  const hashName = hashFor(algorithm);
  if (!hashName) throw new Error('its algorithm is not supported');
  if (!takesAuth(qop)) throw new Error('only qop=auth is supported');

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

function hashFor(algorithm = 'MD5'): string | undefined {
  return HASHES.get(algorithm.toUpperCase().replace(/-SESS$/, ''));
}

function takesAuth(qop = 'auth'): boolean {
  return /(^|[\s,])auth($|[\s,])/i.test(qop);
}

function quote(text: string): string {
  return `"${text.replace(/[^\t -~\x80-\xff]/g, '').replace(/["\\]/g, '\\$&')}"`;
}
