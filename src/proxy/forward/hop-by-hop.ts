// The fields that concern one connection only, and that a proxy does not pass on (RFC 9110 7.6.1).
import { type Field, fieldsOf, keepFields, listOf } from '../http1/fields';
import type { Head } from '../http1/head';

const HOP_BY_HOP = /^(?:connection|keep-alive|proxy-(?:connection|authorization|authenticate))$/;
/** A sender must not be able to strip the fields that frame or address its message by listing them. */
const NEVER_DROPPED = ['content-length', 'transfer-encoding', 'host'];
/** Hop-by-hop too, but they hold for the next hop as well, since bodies and upgrades pass unchanged. */
const CARRIED = ['te', 'upgrade', 'http2-settings'];
/** A proxy consumes these whether or not `Connection` lists them. */
const CONSUMED = ['connection', 'proxy-authorization', 'proxy-connection'];
/** Nothing but a login, which is what a proxy mostly gets from us. */
const LOGIN_ALONE = /^(?:Proxy-Authorization:[^\n]*\n)?$/;

/** A head's lines for the next hop, with a `Connection` of our own. `drops` names further fields to leave out. */
export function forNextHop(head: Head, persistent: boolean | undefined, drops?: string): string {
  const listed = listOf(head.connection);
  const options = CARRIED.filter((name) => listed.includes(name));
  const dropped = new Set(listed.filter((name) => !options.includes(name) && !NEVER_DROPPED.includes(name)));
  const lines = keepFields(
    head.lines,
    (name) => name !== drops && !dropped.has(name) && !HOP_BY_HOP.test(name),
  );
  if (persistent !== undefined) options.unshift(persistent ? 'keep-alive' : 'close');
  return options.length === 0 ? lines : `${lines}Connection: ${options.join(', ')}\r\n`;
}

/** Drops the lines that are meant for a proxy. */
export function withoutProxyLines(lines: string): string {
  return keepFields(lines, (name) => name !== 'proxy-authorization' && name !== 'proxy-connection');
}

/**
 * Adds `ours`, which are for the proxy alone, to the lines of a request that it will forward. `Connection` lists
 * them, which has the proxy take them off. It would take off a field of the request's that has the same name, so
 * such a one of ours stays away. `keepsAlive` overrides the request's wish to close the connection.
 */
export function withProxyLines(theirs: string, ours: string, keepsAlive: boolean): string {
  if (!keepsAlive && LOGIN_ALONE.test(ours)) return theirs + ours;
  const own = fieldsOf(theirs);
  const isTaken = ({ name }: Field): boolean =>
    !CONSUMED.includes(name) && own.some((field) => field.name === name);
  const added = fieldsOf(ours).filter((field) => !isTaken(field));
  const all = [...own, ...added];

  const options = all.filter(({ name }) => name === 'connection').flatMap(({ value }) => listOf(value));
  for (const { name, line } of added) if (!CONSUMED.includes(name)) options.push(line.slice(0, name.length));
  const kept = keepsAlive
    ? ['keep-alive', ...options.filter((option) => !/^(?:close|keep-alive)$/i.test(option))]
    : options;

  let lines = keepsAlive ? 'Proxy-Connection: keep-alive\r\n' : '';
  if (kept.length > 0) lines += `Connection: ${[...new Set(kept)].join(', ')}\r\n`;
  const stays = ({ name }: Field): boolean =>
    name !== 'connection' && !(keepsAlive && name === 'proxy-connection');
  return all.filter(stays).reduce((text, { line }) => text + line, '') + lines;
}
