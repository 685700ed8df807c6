import type { Socket } from 'node:net';
import { unescape } from 'node:querystring';
import { Deadline } from '../../common/deadline';
import { ProxyError } from '../../common/errors';
import { reportError } from '../../common/events';
import { monotonicNow } from '../../common/timers';
import { connectionReports } from '../../routing/decision';
import { isSecure } from '../../routing/target';
import { type ProxyServer, authority, describeRoute } from '../../settings/host';
import { parseBasic } from '../../settings/login';
import { BodyCounter } from '../http1/body';
import { fieldsOf } from '../http1/fields';
import type { ResponseHead } from '../http1/head';
import { type ProxyMemory, memoryOf } from './memory';
import { readAll, receive } from './reply';
import { type RouteAttempt, describeStatus } from './route-attempt';

const ASK_FOR_IT = "Ask the proxy's administrator to allow this host and port, or add the host to NO_PROXY";
/** How long the page that a 2xx announces gets to arrive, and how much of it is read. */
const PAGE_WAIT_MS = 500;
const MAX_PAGE_BYTES = 16 * 1024;
/** How long the body of a refusal gets to follow its head. */
const BODY_WAIT_MS = 200;
/** The start of an HTML or XML page, which may follow a chunk's size and a byte order mark. */
const MARKUP =
  /^(?:[\da-f]+\r\n)?(?:\xef\xbb\xbf)?\s*<(?:!|\?xml|html|head|body|meta|title|script|h1|div|p>)/i;

/** The first line of SSH, SMTP, FTP, POP3 or IMAP, for a tunnel whose scheme was only a guess. */
const GREETING = /^(?:SSH-|220[ -]|\+OK|\* OK)/;

/** For each proxy, the fields that it has put on a real tunnel, so that they cost no second wait. */
const harmless = new WeakMap<ProxyMemory, string>();

/** A proxy's answer, and the header lines that it had got. */
export interface Answer {
  readonly attempt: RouteAttempt;
  readonly reply: ResponseHead;
  readonly sent: string;
}

/** Throws unless a final answer to CONNECT has opened a tunnel. */
export async function assertTunnel(answer: Answer, socket: Socket): Promise<void> {
  const { attempt, reply } = answer;
  const { status } = reply;
  if (status < 200 || status > 299) {
    const body = isFromRelay(reply) ? '' : await readBodyStart(answer, socket);
    throw refused(answer, 'the tunnel', body);
  }
  const page = await readBlockPage(answer, socket);
  if (page === undefined) return;
  const words = wordsOf(answer, page);
  const what = `answered ${describeStatus(status)} with a page${words && ` ("${words}")`} in place of a tunnel`;
  const remedy = `It blocks the site or wants a sign-in, which a browser would show. ${ASK_FOR_IT}`;
  throw attempt.failure('ERR_PROXY_REFUSED', what, remedy, { statusCode: status });
}

/** Reports a response to a forwarded request as a failure, if the proxy marks it as its own. The client still gets it. */
export function reportErrorPage(answer: Answer): void {
  const { attempt, reply } = answer;
  // Any intermediary may add to Proxy-Status, but only one that has failed names an error (RFC 9209 2.1.1).
  const namesError = /;\s*error=/.test(reply.values('proxy-status').at(-1) ?? '');
  if (!namesError && reply.values('x-squid-error').length === 0 && !isFromRelay(reply)) return;
  const error = reportError(refused(answer, 'the request', ''));
  const { settings, target } = attempt.params;
  connectionReports(settings)?.reportConnection(settings, {
    target: authority(target),
    route: describeRoute(attempt.route),
    reason: attempt.reason,
    duration: monotonicNow() - attempt.startedAt,
    error,
  });
}

/** Adds the words of the last 407 to the error of a login that has failed. Paid proxies name a spent quota there. */
export async function withProxyWords(error: unknown, answer: Answer, socket: Socket): Promise<unknown> {
  if (!(error instanceof ProxyError) || error.code !== 'ERR_PROXY_AUTH') return error;
  const words = wordsOf(answer, await readBodyStart(answer, socket));
  return words ? new ProxyError(error.code, `${error.message} The proxy said: "${words}".`, error) : error;
}

function refused(answer: Answer, subject: string, body: string): Error {
  const { attempt, reply } = answer;
  const { status } = reply;
  const words = wordsOf(answer, body);
  // A query may hold a token.
  const location = reply.values('location')[0]?.replace(/(?<=\/\/)[^/?#]*@|[?#].*/gs, '');
  let what = `refused ${subject} with ${describeStatus(status)}`;
  if (words) what += ` ("${words}")`;
  if (location) what += `, and points to ${quotable(location, secretsOf(answer))}`;
  // Going direct is no remedy where the user may have meant another kind of proxy, such as Tor.
  if ([400, 404, 405, 501].includes(status)) {
    const remedy = `It may be no HTTP proxy: check its port and its scheme, which for SOCKS is socks5h (${attempt.reason})`;
    return attempt.failure('ERR_PROXY_REFUSED', what, remedy, { statusCode: status, setting: 'proxy' });
  }
  return attempt.failure('ERR_PROXY_REFUSED', what, remedyFor(reply), { statusCode: status });
}

function remedyFor(reply: ResponseHead): string {
  if (reply.status < 400 || reply.status === 511)
    return 'It asks for a sign-in page: sign in with a browser, or check its port';
  if (reply.status < 500) return ASK_FOR_IT;
  if (isFromRelay(reply)) return "That proxy is proxywide's relay: follow its words in the brackets";
  return "Check the target's name and port and try again; if it is internal, add it to NO_PROXY";
}

function isFromRelay(reply: ResponseHead): boolean {
  return reply.values('proxy-status')[0]?.startsWith('proxywide;') === true;
}

/** As much of a refusal's body as comes at once. The connection is of no use afterwards. */
async function readBodyStart({ attempt, reply }: Answer, socket: Socket): Promise<string> {
  const body = new BodyCounter(reply.bodyLength('GET'));
  const deadline = new Deadline(BODY_WAIT_MS, () => socket.destroy());
  let text = '';
  while (!body.done && text.length < MAX_PAGE_BYTES) {
    const bytes = await receive(attempt, socket).catch(() => undefined);
    if (!bytes) break;
    text += bytes.toString('latin1', 0, body.take(bytes));
  }
  deadline.clear();
  return text.slice(0, MAX_PAGE_BYTES);
}

/**
 * The page that a 2xx to CONNECT brings, if any, as from a filter that blocks the site. The fields alone do not tell:
 * some proxies put them on real tunnels, where RFC 9110 9.3.6 has a client ignore them.
 */
async function readBlockPage({ attempt, reply }: Answer, socket: Socket): Promise<string | undefined> {
  const proxy = attempt.proxy as ProxyServer;
  const type = reply.values('content-type')[0];
  const length = reply.bodyLength('GET');
  const isAnnounced = length !== 0 && (type !== undefined || Number.isFinite(length));
  const memory = memoryOf(attempt.params.settings, proxy);
  if (isAnnounced && harmless.get(memory) !== `${type} ${length}`) await awaitPage(socket, length);

  const bytes = socket.readableLength > 0 ? readAll(socket) : null;
  const text = bytes?.toString('latin1', 0, MAX_PAGE_BYTES) ?? '';
  // A TLS server or a further proxy never speaks first. Others, such as SSH, do.
  const isUnasked = proxy !== attempt.route.at(-1) || isSecure(attempt.params.target.scheme);
  const isPage = isAnnounced
    ? bytes !== null && (MARKUP.test(text) || bytes.length === length || (isUnasked && !GREETING.test(text)))
    : isUnasked && MARKUP.test(text);
  if (isPage) return text;
  if (bytes) socket.unshift(bytes);
  if (isAnnounced) harmless.set(memory, `${type} ${length}`);
  return undefined;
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

/** What a proxy says beyond its status: a reason phrase of its own, its error fields, and its body's first words. */
function wordsOf(answer: Answer, body: string): string {
  const { reply } = answer;
  const { status, reason } = reply;
  const proxyStatus = reply.values('proxy-status').at(-1) ?? '';
  const content =
    reply.bodyLength('GET') === 'chunked' ? body.replace(/(^|\r\n)[\da-f]+(;.*)?\r\n/gi, '') : body;
  const parts = [
    describeStatus(status).toLowerCase() === `${status}${reason}`.toLowerCase() ? '' : reason,
    reply.values('x-squid-error')[0],
    /;\s*error=(\w+)/.exec(proxyStatus)?.[1],
    /details="(.*)"/.exec(proxyStatus)?.[1],
    // A compressed body is no text.
    content.includes('\0') ? '' : content,
  ];
  const secrets = secretsOf(answer);
  // Our relay's words are a whole error, with the remedy at their end.
  const size = isFromRelay(reply) ? 800 : undefined;
  const quoted = parts.map((part) => quotable(part ?? '', secrets, size)).filter((part) => part !== '');
  // A page may quote the URL of a forwarded request, whose path can hold a token.
  return [...new Set(quoted)].join(': ').replace(/(http:\/\/[^\s/?]+)[/?][^\s"]*/g, '$1');
}

const PUBLIC_FIELDS = /^(host|user-agent|(proxy-)?connection|accept.*|content-.*)$/;

/** What the proxy knows from us that no message may show: each part of a login, and the values of headers. */
function secretsOf({ attempt: { proxy, login }, sent }: Answer): string[] {
  const values = fieldsOf(sent).flatMap(({ name, value }) => (PUBLIC_FIELDS.test(name) ? [] : [value]));
  const logins = [proxy?.login, login, ...values.map(parseBasic)].filter((each) => each !== undefined);
  const secrets = [
    // The first word names a scheme, as in "Bearer token".
    ...values.map((value) => value.replace(/^[a-z]+ /i, '')),
    ...logins.flatMap((each) => [each.username, ...each.username.split(/[\\@]/), each.password()]),
  ];
  return secrets.flatMap((secret) => [secret, unescaped(secret), fromBytes(secret)]);
}

const MARKUP_PARTS = /<(script|style)\b[^]*?(?:<\/\1>|$)|<!--[^]*?(?:-->|$)|<[!?/a-z][^<>]*>?/gi;

/** A proxy's bytes, made fit for a message: plain, short, printable, and without a secret that it may echo. */
function quotable(bytes: string, secrets: string[], size = 200): string {
  // Secrets are hidden twice, since one may look like markup, and another show only once it is unescaped.
  const text = unescaped(hide(fromBytes(bytes), secrets).replace(MARKUP_PARTS, ' '));
  const words = hide(text.replace(/\s+/g, ' ').trim(), secrets);
  return (words.length > size ? `${words.slice(0, size)}...` : words).replace(/\p{C}/gu, '?');
}

function fromBytes(latin1: string): string {
  return Buffer.from(latin1, 'latin1').toString();
}

const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'", nbsp: ' ' };

/** Undoes the escapes of HTML, JSON and URLs. */
function unescaped(text: string): string {
  const plain = text
    .replace(/&(amp|lt|gt|quot|apos|nbsp);/g, (_, name: string) => ENTITIES[name] as string)
    .replace(/&#(x[\da-f]+|\d+);/gi, (_, code: string) => String.fromCharCode(Number(`0${code}`)))
    .replace(/\\u([\da-f]{4})/gi, (_, code: string) => String.fromCharCode(parseInt(code, 16)))
    .replace(/\\(["\\/])/g, '$1');
  return plain.replace(/(%[\da-f]{2})+/gi, (escapes) => unescape(escapes));
}

/** A secret is known by any run of this many of its characters, since a proxy may cut it short or wrap it. */
const PIECE = 8;

function hide(text: string, secrets: string[]): string {
  const fold = (mixed: string): string => mixed.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
  const folded = fold(text);
  const characters = text.split('');
  for (const secret of new Set(secrets.filter(Boolean).map(fold))) {
    for (let from = 0; from === 0 || from + PIECE <= secret.length; from++) {
      const piece = secret.slice(from, from + PIECE);
      for (let at = folded.indexOf(piece); at !== -1; at = folded.indexOf(piece, at + 1)) {
        // A secret as short as "ada" is also a part of ordinary words.
        const neighbours = folded.charAt(at - 1) + folded.charAt(at + piece.length);
        if (piece.length > 3 || !/[a-z]/.test(neighbours)) characters.fill('\0', at, at + piece.length);
      }
    }
    // The body may have broken off within it.
    for (let size = 3; size < PIECE; size++)
      if (size < secret.length && folded.endsWith(secret.slice(0, size))) characters.fill('\0', -size);
  }
  return characters.join('').replace(/\0+/g, '***');
}
