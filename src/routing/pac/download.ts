import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import http from 'node:http';
import type { Socket } from 'node:net';
import { addAbortSignal, pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { Deadline } from '../../common/deadline';
import { ProxyError, ignore, messageOf } from '../../common/errors';
import { isLookupPending, sharedLookup } from '../../common/lookup';
import { excuseUnreadBytes } from '../../internals/handle';
import { OWN_DIAL, dialUnrouted } from '../../internals/mocks';
import type { Config } from '../../settings/config';
import { secure } from '../../settings/trust/contexts';
import { isUnknownIssuer, trustRemedy } from '../../settings/trust/remedy';
import type { Loaded } from '../refreshed';
import { targetOfUrl } from '../target';

const MAX_BYTES = 10 * 1024 * 1024;
const TOO_LARGE = 'it is larger than 10 MiB';
const TIME_LIMIT_MS = 30_000;
const MAX_REDIRECTS = 5;
const LIFETIME_MS = { http: 300_000, file: 5000, shortest: 1000, longest: 3_600_000 };

/**
 * Gets a script's bytes, always direct. `limitMs` does not count a wait for this machine's DNS. A download that
 * nobody waits for does not keep the process alive.
 */
export async function download(
  url: string,
  settings: Config,
  limitMs = TIME_LIMIT_MS,
): Promise<Loaded<Buffer>> {
  const controller = new AbortController();
  const { signal } = controller;
  const deadline = new Deadline(limitMs, () => controller.abort(), isLookupPending).unref();
  try {
    if (/^data:/i.test(url)) return { value: await collect([decodeDataUrl(url)]), lifetimeMs: Infinity };
    if (/^file:/i.test(url)) {
      const file = addAbortSignal(signal, createReadStream(new URL(url)));
      return { value: await collect(file), lifetimeMs: LIFETIME_MS.file };
    }
    let location = new URL(url);
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const response = await get(location, settings, signal);
      const { statusCode = 0, headers } = response;
      const isTooLarge = Number(headers['content-length']) > MAX_BYTES;
      if (statusCode === 200 && !isTooLarge) {
        const body =
          headers['content-encoding'] === 'gzip' ? pipeline(response, createGunzip(), ignore) : response;
        return { value: await collect(body), lifetimeMs: lifetimeMsOf(headers) };
      }
      response.destroy();
      if (statusCode === 200) throw new Error(TOO_LARGE);
      if (statusCode < 300 || statusCode > 399 || !headers.location)
        throw new Error(`HTTP status ${statusCode}`);
      location = new URL(headers.location, location);
      if (!/^https?:$/.test(location.protocol))
        throw new Error('a redirect to a URL that is not http or https');
    }
    throw new Error(`more than ${MAX_REDIRECTS} redirects`);
  } catch (error) {
    if (error instanceof ProxyError) throw error;
    const cause = signal.aborted ? `no answer in ${limitMs / 1000} s` : messageOf(error);
    const remedy = isUnknownIssuer(error) ? `; ${trustRemedy(settings)}` : '';
    throw pacError(url, `cannot be fetched (${cause}${remedy})`, error);
  } finally {
    deadline.clear();
  }
}

async function get(url: URL, settings: Config, signal: AbortSignal): Promise<http.IncomingMessage> {
  const { host, port, scheme } = targetOfUrl(url);
  const socket = dialUnrouted({ host, port, signal, lookup: sharedLookup }).unref();
  await once(socket, 'connect');
  const createConnection = (): Socket =>
    scheme === 'http' ? socket : excuseUnreadBytes(secure(socket, host, {}, settings.certificates()));
  const options = { protocol: 'http:', defaultPort: port, signal, createConnection, [OWN_DIAL]: true };
  return new Promise((resolve, reject) => {
    http.get(url, { ...options, headers: { host: url.host } }, resolve).on('error', reject);
  });
}

async function collect(source: AsyncIterable<Buffer> | Buffer[]): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of source) {
    size += chunk.length;
    if (size > MAX_BYTES) throw new Error(TOO_LARGE);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** The bytes of a `data:` URL. `new URL()` would drop a script's line breaks and cut it at `#`. */
function decodeDataUrl(url: string): Buffer {
  const comma = url.indexOf(',');
  const escaped = Buffer.from(url.slice(comma + 1)).toString('latin1');
  const bytes = Buffer.from(escaped.replace(/%[\da-f]{2}/gi, unescape), 'latin1');
  return /;\s*base64$/i.test(url.slice(0, comma)) ? Buffer.from(bytes.toString(), 'base64') : bytes;
}

function lifetimeMsOf(headers: http.IncomingHttpHeaders): number {
  const maxAge = /max-age=(\d+)/i.exec(headers['cache-control'] ?? '')?.[1];
  if (maxAge === undefined) return LIFETIME_MS.http;
  return Math.min(Math.max(Number(maxAge) * 1000, LIFETIME_MS.shortest), LIFETIME_MS.longest);
}

/** A PAC URL without its login, query or inline script. */
export function describePacUrl(url: string): string {
  if (/^data:/i.test(url)) return 'data: URL';
  return url.replace(/^(https?:\/\/).*@/is, '$1').replace(/[?#].*/s, '');
}

/** `problem` ends the sentence "the script ...". */
export function pacError(url: string, problem: string, cause?: unknown): ProxyError {
  const message =
    `The proxy script (PAC) at ${describePacUrl(url)} ${problem}. ` +
    'Mend the script or its URL, or name a proxy in PROXYWIDE_PROXY.';
  return new ProxyError('ERR_PROXY_PAC', message, { cause });
}
