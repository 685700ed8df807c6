import { ProxyError, configError } from '../../common/errors';
import { loadHttp } from '../../common/lazy';
import { patch } from '../../common/patch';
import { ADD_REQUEST } from '../../internals/ways-in';
import { type Decision, announce, isDirect } from '../../routing/decision';
import { decisionFor } from '../../routing/explain';
import { targetOfUrl } from '../../routing/target';
import { type ProxyServer, authority, describeRoute, speaksHttp } from '../../settings/host';
import { routingNow, state } from '../state';

let isHooked = false;

/** Covers the clients that Bun and Deno have in native code. Their `http` and `net` are patched as Node's are. */
export function hookNativeClients(runtime: string): void {
  if (isHooked) return;
  if (!httpUsesAgents()) {
    const cause = `on this release of ${runtime}, http requests cannot be routed`;
    const remedy = 'update it, or start the program with "proxywide run" and leave bootstrap() out';
    throw configError('that names a proxy', `${cause}; ${remedy}`);
  }
  isHooked = true;
  const native = fetch;
  patch<typeof fetch>(globalThis, 'fetch', (original) => routedFetch(original, runtime));
  // Bun's has methods of its own.
  if (fetch !== native) Object.setPrototypeOf(fetch, native);
  for (const name of ['WebSocket', 'WebSocketStream', 'EventSource']) refuse(runtime, name);
}

/** Older releases make a request of `http` in native code, past its agent. This request never dials. */
function httpUsesAgents(): boolean {
  const { Agent, ClientRequest } = loadHttp();
  let isUsed = false;
  const agent = Object.assign(new Agent(), { [ADD_REQUEST]: () => (isUsed = true) });
  new ClientRequest({ host: 'localhost', agent }).on('error', () => {}).destroy();
  return isUsed;
}

/** Makes a client's constructor throw for a URL that needs a proxy. */
function refuse(runtime: string, name: string): void {
  const Original = Reflect.get(globalThis, name) as (new (...args: unknown[]) => object) | undefined;
  if (!Original) return;
  const construct = (target: typeof Original, args: unknown[], newTarget: typeof Original): object => {
    const url = URL.canParse(String(args[0])) && new URL(String(args[0]));
    if (url && !isDirect(routingNow(targetOfUrl(url)))) throw unsupported(runtime, name, url);
    return Reflect.construct(target, args, newTarget);
  };
  Reflect.set(globalThis, name, new Proxy(Original, { construct } as ProxyHandler<typeof Original>));
}

// Bun's and Deno's fetch make their connections in native code. Each takes one HTTP proxy as an option.

const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];
const BODY_HEADERS = ['type', 'length', 'encoding', 'language', 'location'].map((name) => `content-${name}`);
const ORIGIN_HEADERS = ['authorization', 'proxy-authorization', 'cookie', 'host'];

/** One of the requests of a fetch. */
interface Hop extends Pick<RequestInit, 'body' | 'method'> {
  readonly url: URL;
  readonly headers: Headers;
}

/** A fetch that asks the router for each URL, also for one that a redirect leads to. */
function routedFetch(original: typeof fetch, runtime: string): typeof fetch {
  return async (input, init) => {
    const isHttp = /^https?:/i.test(input instanceof Request ? input.url : String(input));
    const hasOwnWay = ['proxy', 'client', 'unix'].some((name) => Reflect.get(init ?? {}, name));
    if (!state.isRunning || !isHttp || hasOwnWay) return original(input, init);

    const request = new Request(input, init);
    const { headers, method, redirect, signal } = request;
    const isStream = Symbol.asyncIterator in Object(init?.body);
    const body = request.body && (isStream ? request.body : await request.arrayBuffer());
    let hop: Hop = { url: new URL(request.url), method, headers, body };
    for (let count = 0; count <= MAX_REDIRECTS; count++) {
      const { url, ...sent } = hop;
      const proxy = await proxyOptionFor(url, runtime);
      // What only this runtime knows, such as `tls`, is in `init` and not in the request.
      const response = await original(url.href, { ...init, ...sent, signal, redirect: 'manual', ...proxy });
      const location = REDIRECTS.includes(response.status) ? response.headers.get('location') : null;
      if (location === null || redirect === 'manual')
        return count > 0 ? Object.defineProperty(response, 'redirected', { value: true }) : response;
      await response.body?.cancel();
      if (redirect === 'error')
        throw new TypeError('The response is a redirect, and the redirect mode is "error"');
      hop = redirected(hop, response.status, new URL(location, url));
    }
    throw new TypeError(`More than ${MAX_REDIRECTS} redirects`);
  };
}

/** The request that follows a redirect, as the Fetch standard has it. */
function redirected(hop: Hop, status: number, url: URL): Hop {
  if (!/^https?:$/.test(url.protocol))
    throw new TypeError('A redirect leads to a URL that is not http or https');
  const becomesGet = status === 303 ? hop.method !== 'HEAD' : status < 303 && hop.method === 'POST';
  const headers = new Headers(hop.headers);
  if (becomesGet) for (const name of BODY_HEADERS) headers.delete(name);
  if (url.origin !== hop.url.origin) for (const name of ORIGIN_HEADERS) headers.delete(name);
  return becomesGet ? { url, headers, method: 'GET', body: null } : { ...hop, url, headers };
}

const proxyOptions = new WeakMap<ProxyServer, object>();

/** The option that sends the runtime's fetch along the URL's route. */
async function proxyOptionFor(url: URL, runtime: string): Promise<object | undefined> {
  const { settings } = state.router;
  const target = targetOfUrl(url);
  const decision = await decisionFor(state.router, target);
  const [proxy, ...onward] = decision.routes[0] ?? [];
  announce(target, decision);
  if (!proxy) return undefined;
  const hasHeaders = settings.headersFunction() ?? settings.headerLines();
  const needsOurs = settings.auth() ?? (hasHeaders || settings.get('tunnel') === 'always');
  if (!speaksHttp(proxy) || onward.length > 0 || needsOurs)
    throw unsupported(runtime, 'fetch', url, decision);
  if (!proxyOptions.has(proxy)) proxyOptions.set(proxy, proxyOption(proxy));
  return proxyOptions.get(proxy);
}

/** The error for a request that needs a proxy which the runtime's own client cannot be given. */
function unsupported(runtime: string, client: string, url: URL, decision?: Decision): ProxyError {
  const target = authority(targetOfUrl(url));
  const proxy = decision && describeRoute(decision.routes[0] ?? []);
  const message =
    `Cannot reach ${target}: under ${runtime}, ${client} cannot be sent through ${proxy ?? 'a proxy'} with these settings. ` +
    'Start the program with "proxywide run", or run it on Node.';
  return new ProxyError('ERR_PROXY_CONFIG', message, { target, proxy });
}

function proxyOption({ scheme, login, ...address }: ProxyServer): object {
  const deno = (globalThis as { Deno?: { createHttpClient(options: object): object } }).Deno;
  const basicAuth = login && { username: login.username, password: login.password() };
  const url = `${scheme}://${authority(address)}`;
  if (deno) return { client: deno.createHttpClient({ proxy: { url, basicAuth } }) };
  const user = basicAuth && `${Object.values(basicAuth).map(encodeURIComponent).join(':')}@`;
  return { proxy: `${scheme}://${user ?? ''}${authority(address)}` };
}
