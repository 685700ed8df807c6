import { Socket, type TcpNetConnectOpts } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { OWN_DIAL } from '../../own-dial';
import { announce, isDirect } from '../../routing/decision';
import { type Target, sameAddress } from '../../routing/target';
import { type Address, canonicalHost } from '../../settings/host';
import type { Context } from '../context';
import { isGrpcSentinel } from '../grpc';
import { INTENT, type Intent, OWN_PROXY, type Tagged } from '../intent';
import { isCalledFrom } from '../internals';
import { Passthroughs, isMockFacade, isRequestMockActive } from '../mocks';
import { type Undo, patch } from '../patch';
import { trustFailure } from '../trust';
import { holding } from './hold';
import { planForSocket } from './policy';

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
      const intent = identify(context, options, address, secure, passthroughs);
      if (!intent) return original.apply(this, args);
      if (isMockFacade(this)) {
        passthroughs.remember(address, intent);
        return original.apply(this, args);
      }

      const takeOver = intent.toProxy && meansOurProxy(context, intent.target);
      const plan = (secure && trustFailure(context.router.settings, options)) || intent.plan;
      if (!takeOver && isDirect(plan)) {
        intent.claim?.(this);
        return original.apply(this, args);
      }
      const route = (socket: Socket): void => {
        if (takeOver)
          (require('../takeover') as typeof import('../takeover')).takeOver(
            socket,
            options,
            intent.target,
            context,
          );
        else
          (require('./route') as typeof import('./route')).routeSocket(socket, options, context.router, {
            ...intent,
            plan,
          });
      };
      let mocked = false;
      const held = holding(
        { ...options, host: address.host },
        () => mocked && passthroughs.dialling && route(passthroughs.dialling),
      );
      original.call(this, held, ...(listener ? [listener] : []));
      if (!(mocked = isMockFacade(this))) route(this);
      if (options[INTENT] && isRequestMockActive())
        (require('./handle') as typeof import('./handle')).lendHandle(this);
      intent.claim?.(this);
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
  { router, expectations }: Context,
  options: DialOptions,
  address: Address,
  secure: boolean,
  passthroughs: Passthroughs,
): Intent | undefined {
  const toProxy = (): Intent => ({ target: { ...address, scheme: 'tcp' }, plan: OWN_PROXY, toProxy: true });
  const tag = options[INTENT];
  if (tag) {
    if (sameAddress(tag.target, address)) return tag;
    // The agent dials elsewhere than the request says: a proxy, or an address that it has looked up.
    if (tag.toProxy || router.proxyAt(address) || expectations.hasOwnProxyAt(address)) return toProxy();
    return { ...tag, target: { ...tag.target, ...address } };
  }
  if (!expectations.isEmpty) {
    const expected = expectations.find(address);
    if (expected) return expected.intent;
    if (router.proxyAt(address) || expectations.hasOwnProxyAt(address)) return toProxy();
    const named = options.servername ? expectations.find(address, options.servername) : undefined;
    if (named) return named.intent;
  }
  const recalled = passthroughs.recall(address);
  if (recalled) return recalled;

  const isHttp2 = secure ? offersHttp2(options) : isFromHttp2();
  const target: Target = { ...address, scheme: isHttp2 ? (secure ? 'https' : 'http') : 'tcp' };
  const plan = isHttp2 ? router.plan(target) : planForSocket(router, target);
  if (!plan) return undefined;
  if (canonicalHost(target.host) !== undefined) announce(target, plan);
  return { target, plan, opaque: isHttp2 ? 'h2' : undefined };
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
