import type { Socket } from 'node:net';
import { Deadline } from '../../common/deadline';
import type { ProxyError } from '../../common/errors';
import { isSecure } from '../../routing/target';
import { parseBasic } from '../../settings/login';
import type { ProxyServer } from '../../settings/proxy-server';
import { fieldsOf } from '../http1/fields';
import { describeStatus, failure } from './failures';
import { type ProxyMemory, memoryOf } from './memory';
import { type Reply, readAll } from './reply';
import type { RouteAttempt } from './route-attempt';

const ASK_FOR_IT = "Ask the proxy's administrator to allow this host and port, or add the host to NO_PROXY";
/** How long the page that a 2xx announces gets to arrive, and how much of it is read. */
const PAGE_WAIT_MS = 500;
const MAX_PAGE_BYTES = 16 * 1024;
/** The start of an HTML or XML page, which may follow a chunk's size and a byte order mark. */
const MARKUP =
  /^(?:[\da-f]+\r\n)?(?:\xef\xbb\xbf)?\s*<(?:!|\?xml|html|head|body|meta|title|script|h1|div|p>)/i;

/** For each proxy, the fields that it has put on a real tunnel, so that they cost no second wait. */
const harmless = new WeakMap<ProxyMemory, string>();

/** The error for any answer to CONNECT but 2xx and 407. `sent` are the lines that the proxy got from us. */
export function refusal(attempt: RouteAttempt, { status, headers }: Reply, sent: string): ProxyError {
  const proxyStatus = headers.get('proxy-status')?.[0] ?? '';
  const details = /details="(.*)"/.exec(proxyStatus)?.[1]?.replace(/\\(.)/g, '$1');
  const note = headers.get('x-squid-error')?.[0] ?? details;
  // A query may hold a token.
  const location = headers
    .get('location')?.[0]
    ?.replace(/[?#].*/s, '')
    .replace(/\/\/[^/]*@/, '//');
  let what = `refused the tunnel with ${describeStatus(status)}`;
  if (note) what += ` (${quotable(note, sent, 500)})`;
  if (location) what += `, and points to ${quotable(location, sent, 200)}`;
  const isOurRelay = status >= 500 && proxyStatus.startsWith('proxywide;');
  const remedy = isOurRelay
    ? "That proxy is proxywide's relay: follow its words in the brackets"
    : remedyFor(attempt, status);
  return failure(attempt, 'ERR_PROXY_REFUSED', what, remedy, { statusCode: status });
}

function remedyFor(attempt: RouteAttempt, status: number): string {
  if (status < 400 || status === 511)
    return 'It asks for a sign-in page: sign in with a browser, or check its port';
  if (status >= 500)
    return "Check the target's name and port and try again; if it is internal, add it to NO_PROXY";
  const mayBeNoProxy = status === 400 || status === 404 || status === 405;
  return mayBeNoProxy
    ? `Check that this port is a proxy that allows CONNECT (${attempt.reason})`
    : ASK_FOR_IT;
}

/**
 * Throws if a 2xx to CONNECT brings a page, as from a filter that blocks the site. The fields alone do not tell:
 * some proxies put them on real tunnels, where RFC 9110 9.3.6 has a client ignore them.
 */
export async function rejectBlockPage(
  attempt: RouteAttempt,
  socket: Socket,
  proxy: ProxyServer,
  reply: Reply,
  sent: string,
): Promise<void> {
  const type = reply.headers.get('content-type')?.[0];
  const length = reply.head.bodyLength('GET');
  const isAnnounced = length !== 0 && (type !== undefined || Number.isFinite(length));
  const memory = memoryOf(attempt.params.settings, proxy);
  if (isAnnounced && harmless.get(memory) !== `${type} ${length}`) await awaitPage(socket, length);

  const bytes = socket.readableLength > 0 ? readAll(socket) : null;
  const text = bytes?.toString('latin1', 0, MAX_PAGE_BYTES) ?? '';
  // A TLS server or a further proxy never speaks first. Others, such as SSH, do.
  const isUnasked = proxy !== attempt.route.at(-1) || isSecure(attempt.params.target.scheme);
  const isPage = isAnnounced
    ? bytes !== null && (MARKUP.test(text) || bytes.length === length || (isUnasked && !isGreeting(text)))
    : isUnasked && MARKUP.test(text);
  if (!isPage) {
    if (bytes) socket.unshift(bytes);
    if (isAnnounced) harmless.set(memory, `${type} ${length}`);
    return;
  }
  const title = quotable(titleOf(length === 'chunked' ? text.replace(/^.*\r\n/, '') : text), sent, 120);
  const what = `answered ${describeStatus(reply.status)} with a page${title && ` ("${title}")`} in place of a tunnel`;
  const remedy = `It blocks the site or wants a sign-in, which a browser would show. ${ASK_FOR_IT}`;
  throw failure(attempt, 'ERR_PROXY_REFUSED', what, remedy, { statusCode: reply.status });
}

/** The first line of SSH, SMTP, FTP, POP3 or IMAP, for a tunnel whose scheme was only a guess. */
function isGreeting(text: string): boolean {
  return /^(?:SSH-|220[ -]|\+OK|\* OK)/.test(text);
}

/** Waits for the announced bytes, the end of the connection or the time limit, and leaves the bytes unread. */
function awaitPage(socket: Socket, length: number | 'chunked'): Promise<void> {
  const wanted = typeof length === 'number' && length <= MAX_PAGE_BYTES ? length : 1;
  if (socket.readableLength >= wanted || !socket.readable) return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      deadline.clear();
      socket.off('readable', check).off('close', finish);
      resolve();
    };
    // Node reports more bytes only to one who has asked for more than there are.
    const check = (): void => {
      const bytes = socket.read(wanted) as Buffer | null;
      if (bytes === null) return;
      socket.unshift(bytes);
      finish();
    };
    const deadline = new Deadline(PAGE_WAIT_MS, finish);
    socket.on('readable', check).on('close', finish);
  });
}

/** A page's title, or else its first words. Empty for one that is not text, such as a compressed one. */
function titleOf(page: string): string {
  if (page.includes('\0')) return '';
  const text =
    /<title[^<>]*>([^<]+)/i.exec(page)?.[1] ?? page.replace(/<(script|style)\b[^]*?(?:<\/\1|$)/gi, '<');
  const words = text.replace(/<[^<>]*>?|\xef\xbb\xbf|\r\n0\r\n\r\n$/g, ' ');
  return Buffer.from(words, 'latin1').toString().replace(/\s+/g, ' ').trim();
}

/** A proxy's words, made fit for a message: short, printable, and without a secret that it may echo. */
function quotable(words: string, sent: string, size: number): string {
  let text = words;
  for (const { name, value } of fieldsOf(sent)) {
    if (name === 'user-agent' || name === 'proxy-connection') continue;
    const secrets = [value.slice(value.indexOf(' ') + 1), parseBasic(value)?.password() ?? ''];
    for (const secret of secrets) if (secret.length > 2) text = text.replaceAll(secret, '***');
  }
  return text.replace(/\p{C}/gu, '?').slice(0, size);
}
