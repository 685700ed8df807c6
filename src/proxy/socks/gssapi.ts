import { type ProxyError, codeOf, messageOf } from '../../common/errors';
import { type KerberosClient, startContext } from '../auth/system-login';
import { CHECK_TICKET, failure } from '../tunnel/failures';
import type { ProxyMemory } from '../tunnel/memory';
import { type SocksWire, brokenSocks } from './wire';

// GSSAPI for SOCKS5 (RFC 1961), as far as curl goes: the login, and no protection of the messages after it.

const SERVICE = 'rcmd';
const VERSION = 1;
const TYPE = { authentication: 1, protection: 2, abort: 0xff };
const NO_PROTECTION = 0;
const MAX_TOKEN_BYTES = 0xffff;
const MAX_ROUNDS = 10;
const ASK_FOR_OTHER_WAY =
  "Ask its administrator to allow GSSAPI with no protection in NEC's form, or a password";

/** False if the proxy took the ticket, and then ended the connection at our protection level. */
export async function logInByGssapi(
  wire: SocksWire,
  proxyHost: string,
  form: ProxyMemory['gssapi'],
): Promise<boolean> {
  const client = await establishContext(wire, proxyHost);
  const ours = Buffer.of(NO_PROTECTION).toString('base64');
  // Outside Windows the package can wrap only SASL's four bytes, the first of them 1. The proxy names the level anyway.
  send(wire, TYPE.protection, form === 'bare' ? ours : await gssapi(wire, () => client.wrap(ours, {})));
  const answer = await receive(wire, TYPE.protection).catch((error: unknown) => {
    if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'ERR_PROXY_AUTH') throw error;
  });
  if (answer === undefined) return false;
  const theirs = form === 'bare' ? answer : await gssapi(wire, () => client.unwrap(answer));
  const level = Buffer.from(theirs ?? '', 'base64');
  if (level.length !== 1) throw brokenSocks(wire.attempt, 'its GSSAPI protection level is not one byte');
  if (level[0] === NO_PROTECTION) return true;
  const what = `insists on GSSAPI per-message protection (level ${level[0]}), which is not supported`;
  throw failure(wire.attempt, 'ERR_PROXY_AUTH', what, ASK_FOR_OTHER_WAY);
}

export function levelRefused({ attempt }: SocksWire): ProxyError {
  const what =
    'took the Kerberos ticket, but no GSSAPI protection level that the kerberos package can ask for';
  return failure(attempt, 'ERR_PROXY_AUTH', what, ASK_FOR_OTHER_WAY);
}

async function establishContext(wire: SocksWire, proxyHost: string): Promise<KerberosClient> {
  const context = await gssapi(wire, () => startContext(SERVICE, proxyHost, 'GSS_MECH_OID_KRB5'));
  const { client } = context;
  let token: string | null = context.token;
  for (let round = 0; token; round++) {
    if (round === MAX_ROUNDS) throw brokenSocks(wire.attempt, 'its GSSAPI handshake does not end');
    send(wire, TYPE.authentication, token);
    if (client.contextComplete) break;
    const answer = await receive(wire, TYPE.authentication);
    token = await gssapi(wire, () => client.step(answer));
  }
  return client;
}

function send(wire: SocksWire, type: number, token: string): void {
  const bytes = Buffer.from(token, 'base64');
  if (bytes.length > MAX_TOKEN_BYTES) throw loginFailure(wire, 'cannot take a GSSAPI token of over 64 KiB');
  wire.write(Buffer.of(VERSION, type, bytes.length >> 8, bytes.length & 0xff), bytes);
}

async function receive(wire: SocksWire, expected: number): Promise<string> {
  const [, type] = await wire.read(2);
  if (type === TYPE.abort) throw loginFailure(wire, 'rejected the login (tried with GSSAPI)');
  if (type !== expected) throw brokenSocks(wire.attempt, 'it sent a GSSAPI message of the wrong type');
  return (await wire.read((await wire.read(2)).readUInt16BE())).toString('base64');
}

/** Turns a failure of the system's GSSAPI into ours. */
async function gssapi<Result>(wire: SocksWire, call: () => Promise<Result>): Promise<Result> {
  try {
    return await call();
  } catch (cause) {
    throw loginFailure(wire, `requires a login by GSSAPI, which failed: ${messageOf(cause)}`, cause);
  }
}

function loginFailure({ attempt }: SocksWire, what: string, cause?: unknown): ProxyError {
  return failure(attempt, 'ERR_PROXY_AUTH', what, CHECK_TICKET, { cause });
}
