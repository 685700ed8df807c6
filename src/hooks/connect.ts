import { Socket, type TcpNetConnectOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { lazy } from '../common/lazy';
import { OWN_DIAL } from '../common/own-dial';
import { OWN_PROXY, announce, failing, isDirect } from '../routing/decision';
import { type Target, sameAddress } from '../routing/target';
import { type Address, canonicalHost } from '../settings/host';
import type { Context } from './context';
import { isGrpcSentinel } from '../compat/grpc-js';
import { DIAL_CONTEXT, type DialContext, type Tagged } from '../sockets/dial-context';
import { isCalledFrom } from '../internals/lookup';
import { Passthroughs, isMockFacade, isRequestMockActive } from '../compat/mocks';
import { type Undo, patch } from '../common/patch';
import { trustFailure } from '../trust/contexts';
import { holding } from '../sockets/hold';
import { routingForSocket } from '../routing/socket-policy';

const loadTakeover = lazy(() => require('../sockets/takeover') as typeof import('../sockets/takeover'));
const loadRoute = lazy(() => require('../sockets/route') as typeof import('../sockets/route'));
const loadHandle = lazy(() => require('../internals/handle') as typeof import('../internals/handle'));

export type DialOptions = Partial<TcpNetConnectOpts> & ConnectionOptions & Tagged & { [OWN_DIAL]?: boolean };

type Connect = (this: Socket, ...args: unknown[]) => Socket;

/** Every client dials through `net.Socket.prototype.connect`, TLS ones too. This is where routes take effect. */
export function hookConnect(context: Context): Undo {
  const passthroughs = new Passthroughs();
  const wrap = (original: Connect): Connect =>
    function (...args) {
      const [options, listener] = normalize(args);
      const address = options[OWN_DIAL] || options.path ? undefined : addressOf(options);
      if (!address) return original.apply(this, args);
      const secure = 'encrypted' in this;
      const dial = identify(context, options, address, secure, passthroughs);
      if (!dial) return original.apply(this, args);
      if (isMockFacade(this)) {
        passthroughs.remember(address, dial);
        return original.apply(this, args);
      }

      const takeOver = dial.toProxy && meansOurProxy(context, dial.target);
      const untrusted = secure ? trustFailure(context.router.settings, options) : undefined;
      const routing = untrusted ? failing(untrusted) : dial.routing;
      if (!takeOver && isDirect(routing)) {
        dial.onSocket?.(this);
        return original.apply(this, args);
      }
      const route = (socket: Socket): void => {
        if (takeOver) loadTakeover().takeOver(socket, options, dial.target, context);
        else
          loadRoute().routeSocket(socket, options, context.router, {
            ...dial,
            routing,
          });
      };
      let mocked = false;
      const held = holding(
        { ...options, host: address.host },
        () => mocked && passthroughs.dialling && route(passthroughs.dialling),
      );
      original.call(this, held, ...(listener ? [listener] : []));
      if (!(mocked = isMockFacade(this))) route(this);
      if (options[DIAL_CONTEXT] && isRequestMockActive()) loadHandle().lendHandle(this);
      dial.onSocket?.(this);
      return this;
    };
  const { undo, renew } = patch(Socket.prototype, 'connect', wrap, 'normalizedArgsSymbol');
  context.beforeRequest.push(renew);
  return () => {
    undo();
    passthroughs.stop();
  };
}

/** `connect()` takes options, a path, or a port and a host; `net.connect()` hands it all of them as an array. */
function normalize(args: unknown[]): [DialOptions, (() => void) | undefined] {
  const list = Array.isArray(args[0]) ? (args[0] as unknown[]) : args;
  const [first, second] = list;
  const listener = list.findLast((arg) => typeof arg === 'function') as (() => void) | undefined;
  if (typeof first === 'object' && first !== null) return [first, listener];
  return [{ port: first as number, host: typeof second === 'string' ? second : undefined }, listener];
}

/** Undefined for a path, and for what Node will refuse by itself. */
function addressOf({ host, port }: DialOptions): Address | undefined {
  const number = Number(port);
  const name = host || 'localhost';
  return Number.isInteger(number) && number > 0 && number < 65536 && typeof name === 'string'
    ? { host: name, port: number }
    : undefined;
}

/** What the dial is for, by the surest sign that there is. Undefined leaves it alone. */
function identify(
  { router, pendingRequests }: Context,
  options: DialOptions,
  address: Address,
  secure: boolean,
  passthroughs: Passthroughs,
): DialContext | undefined {
  const toProxy = (): DialContext => ({
    target: { ...address, scheme: 'tcp' },
    routing: OWN_PROXY,
    toProxy: true,
  });
  const tag = options[DIAL_CONTEXT];
  if (tag) {
    if (sameAddress(tag.target, address)) return tag;
    // The agent dials elsewhere than the request says: a proxy, or an address that it has looked up.
    if (tag.toProxy || router.proxyAt(address) || pendingRequests.hasOwnProxyAt(address)) return toProxy();
    return { ...tag, target: { ...tag.target, ...address } };
  }
  if (!pendingRequests.isEmpty) {
    const expected = pendingRequests.find(address);
    if (expected) return expected.dial;
    if (router.proxyAt(address) || pendingRequests.hasOwnProxyAt(address)) return toProxy();
    const named = options.servername ? pendingRequests.find(address, options.servername) : undefined;
    if (named) return named.dial;
  }
  const recalled = passthroughs.recall(address);
  if (recalled) return recalled;

  const isHttp2 = secure ? offersHttp2(options) : isFromHttp2();
  const target: Target = { ...address, scheme: isHttp2 ? (secure ? 'https' : 'http') : 'tcp' };
  const routing = isHttp2 ? router.routingFor(target) : routingForSocket(router, target);
  if (!routing) return undefined;
  if (canonicalHost(target.host) !== undefined) announce(target, routing);
  return { target, routing, opaque: isHttp2 ? 'h2' : undefined };
}

/** needle reads `socks5h://proxy` as the host `socks5h`. */
function meansOurProxy({ router }: Context, address: Address): boolean {
  return (
    isGrpcSentinel(address) || /^socks(4a?|5h?)?$/.test(address.host) || router.proxyAt(address) !== undefined
  );
}

function offersHttp2({ ALPNProtocols }: DialOptions): boolean {
  return Array.isArray(ALPNProtocols) && (ALPNProtocols as unknown[]).includes('h2');
}

/** Cleartext HTTP/2 has no sign but its caller. Patching `http2.connect` would cost the module's load. */
function isFromHttp2(): boolean {
  const loaded = (process as { moduleLoadList?: string[] }).moduleLoadList;
  return (
    loaded?.includes('NativeModule internal/http2/core') !== false &&
    isCalledFrom('node:internal/http2/core', 12)
  );
}
