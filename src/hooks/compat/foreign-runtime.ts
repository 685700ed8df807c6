import { ProxyError, configError } from '../../common/errors';
import { loadHttp } from '../../common/lazy';
import { patch } from '../../common/patch';
import { ADD_REQUEST } from '../../internals/ways-in';
import { type Decision, announce, isDirect } from '../../routing/decision';
import { decisionFor } from '../../routing/explain';
import { targetOfUrl } from '../../routing/target';
import { authority } from '../../settings/host';
import { type ProxyServer, describeRoute, speaksHttp } from '../../settings/proxy-server';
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
    const url = String(args[0]);
    if (URL.canParse(url) && !isDirect(routingNow(targetOfUrl(new URL(url)))))
      throw unsupported(runtime, name, url);
    return Reflect.construct(target, args, newTarget);
  };
  Reflect.set(globalThis, name, new Proxy(Original, { construct } as ProxyHandler<typeof Original>));
}

// Bun's and Deno's fetch make their connections in native code. Each takes one HTTP proxy as an option.

const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];
const BODY_HEADERS = ['type', 'length', 'encoding', 'language', 'location'].map((name) => `content-${name}`);
const ORIGIN_HEADERS = ['authorization', 'proxy-authorization', 'cookie', 'host'];

/** A fetch that asks the router for each URL, also for one that a redirect leads to. */
function routedFetch(original: typeof fetch, runtime: string): typeof fetch {
  const clients = new WeakMap<ProxyServer, object>();

  const send = async (request: Request, init: RequestInit | undefined): Promise<Response> => {
    const { router } = state;
    const target = targetOfUrl(new URL(request.url));
    const decision = await decisionFor(router, target);
    const [proxy, ...onward] = decision.routes[0] ?? [];
    announce(target, decision);
    const { settings } = router;
    const needsOurs =
      settings.auth() ??
      settings.headersFunction() ??
      (settings.headerLines() || settings.get('tunnel') === 'always');
    if (proxy && (!speaksHttp(proxy) || onward.length > 0 || needsOurs))
      throw unsupported(runtime, 'fetch', request.url, decision);
    if (proxy && !clients.has(proxy)) clients.set(proxy, proxyOption(proxy));
    // What only this runtime knows, such as `tls`, is in `init` and not in the request.
    const { body, headers, method } = request;
    return original(request.url, {
      ...init,
      method,
      headers,
      body: body && (isStream(init?.body) ? body : await request.arrayBuffer()),
      signal: request.signal,
      redirect: 'manual',
      ...(proxy && clients.get(proxy)),
    });
  };

  return async (input, init) => {
    const url = input instanceof Request ? input.url : String(input);
    const hasOwnWay = ['proxy', 'client', 'unix'].some((name) => Reflect.get(init ?? {}, name));
    if (!state.isRunning || !/^https?:/i.test(url) || hasOwnWay) return original(input, init);

    let request = new Request(input, init);
    const { redirect } = request;
    for (let count = 0; count <= MAX_REDIRECTS; count++) {
      const spare =
        request.body && redirect === 'follow' && !isStream(init?.body) ? request.clone() : undefined;
      const response = await send(request, init);
      const location = REDIRECTS.includes(response.status) ? response.headers.get('location') : null;
      if (location === null || redirect === 'manual')
        return count > 0 ? Object.defineProperty(response, 'redirected', { value: true }) : response;
      await response.body?.cancel();
      if (redirect === 'error')
        throw new TypeError('The response is a redirect, and the redirect mode is "error"');
      request = redirected(spare ?? request, response.status, new URL(location, request.url));
    }
    throw new TypeError(`More than ${MAX_REDIRECTS} redirects`);
  };
}

/** The error for a request that needs a proxy which the runtime's own client cannot be given. */
function unsupported(runtime: string, client: string, url: string, decision?: Decision): ProxyError {
  const target = authority(targetOfUrl(new URL(url)));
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

/** The request that follows a redirect, as the Fetch standard has it. */
function redirected(request: Request, status: number, url: URL): Request {
  if (!/^https?:$/.test(url.protocol))
    throw new TypeError('A redirect leads to a URL that is not http or https');
  const { method, signal } = request;
  const becomesGet = status === 303 ? method !== 'HEAD' : status < 303 && method === 'POST';
  const headers = new Headers(request.headers);
  if (becomesGet) for (const name of BODY_HEADERS) headers.delete(name);
  if (url.origin !== new URL(request.url).origin) for (const name of ORIGIN_HEADERS) headers.delete(name);
  const sent = becomesGet ? { method: 'GET' } : { method, body: request.body, duplex: 'half' as const };
  return new Request(url, { headers, signal, ...sent });
}

function isStream(body: unknown): boolean {
  return typeof body === 'object' && body !== null && Symbol.asyncIterator in body;
}
