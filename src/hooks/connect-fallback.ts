import net, { type Socket } from 'node:net';
import tls from 'node:tls';
import { warnOnce } from '../common/events';
import { lazy } from '../common/lazy';
import { type Patch, type Undo, patch, undoAll } from '../common/patch';
import { syncImports } from '../internals/builtin-load';
import { canSeeCallers } from '../internals/callers';
import { isTestedRelease } from '../internals/release';
import { announce, direct } from '../routing/decision';
import { targetOfUrl } from '../routing/target';
import { DIAL_CONTEXT, type DialContext, type DialOptions } from '../sockets/dial-context';
import { Dialer } from '../sockets/dialer';
import type { Context } from './context';
import { addressOf, identify, readArguments } from './identify';

const loadHttp2 = lazy(() => require('node:http2') as typeof import('node:http2'));

type Connect = (...args: unknown[]) => Socket;

/** Patches the functions by which clients dial, where the socket's own method is frozen or is not what they call. */
export function hookFallbacks(context: Context): Undo {
  const patches: Patch[] = [];
  if (!context.interceptsDials || (!isTestedRelease && !dialsPassTheSocket())) {
    const dialer = new Dialer(context.router);
    const wrap = (secure: boolean) => (original: Connect) => routed(context, dialer, secure, original);
    patches.push(
      patch(net, 'connect', wrap(false)),
      patch(net, 'createConnection', wrap(false)),
      patch(tls, 'connect', wrap(true)),
    );
    context.interceptsDials = patches.every(({ applied }) => applied);
    if (context.router.settings.proxySources().length > 0)
      warnOnce('WARN_PROXY_RUNTIME', describeGap(context.interceptsDials));
  }
  if (!isTestedRelease || !canSeeCallers())
    patches.push(patch(loadHttp2(), 'connect', (original: Connect) => tagging(context, original)));
  if (patches.length > 0) syncImports();
  return undoAll([syncImports, ...patches.map(({ undo }) => undo)]);
}

/** Tries whether `net.connect()` and `tls.connect()` reach our patch, on sockets that never dial. */
function dialsPassTheSocket(): boolean {
  let seen = 0;
  const target = { scheme: 'tcp', host: 'trial.invalid', port: 1 } as const;
  const tag = (): DialContext => (seen++, { target, routing: direct('trial') });
  const options = {
    host: target.host,
    port: target.port,
    ca: [],
    lookup: (): void => {},
    [DIAL_CONTEXT]: tag,
  };
  for (const socket of [net.connect(options), tls.connect(options)]) socket.on('error', () => {}).destroy();
  return seen >= 2;
}

function routed(context: Context, dialer: Dialer, secure: boolean, original: Connect): Connect {
  return (...args) => {
    const { options: first, listeners } = readArguments(args);
    const more = secure ? args.slice(1).find((arg) => typeof arg === 'object') : undefined;
    const options: DialOptions = { ...first, ...more };
    const address = options.socket ? undefined : addressOf(options);
    const dial = address && identify(context, { address, options, secure });
    return dial
      ? dialer.dial(dial, secure, options, (given) => original(given, ...listeners))
      : original(...args);
  };
}

/** Says what a cleartext HTTP/2 dial is for, where its caller cannot be seen. */
function tagging({ router }: Context, original: Connect): Connect {
  return (authority, ...rest) => {
    const { href = authority } = Object(authority) as { href?: unknown };
    if (!/^http:/i.test(String(href)) || !URL.canParse(String(href))) return original(authority, ...rest);
    const target = targetOfUrl(new URL(String(href)));
    const dial: DialContext = { target, routing: router.routingFor(target), needsTunnel: 'h2' };
    announce(target, dial.routing);
    const [options, listener] = typeof rest[0] === 'function' ? [undefined, rest[0]] : rest;
    return original(authority, { ...(options as object), [DIAL_CONTEXT]: () => dial }, listener);
  };
}

function describeGap(interceptsDials: boolean): string {
  const lost = interceptsDials
    ? 'a socket that is made with new net.Socket()'
    : 'a client that uses neither an http.Agent nor undici';
  return `net.Socket.prototype.connect cannot be patched here, so ${lost} is not routed. Load proxywide before whatever freezes it.`;
}
