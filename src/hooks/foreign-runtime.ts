import { routedFetch, unsupported } from '../compat/native-fetch';
import { configError } from '../common/errors';
import { type Undo, patch, undoAll } from '../common/patch';
import { isDirect } from '../routing/decision';
import type { Router } from '../routing/router';
import { targetOfUrl } from '../routing/target';
import type { Context } from './context';

/** Covers the clients that Bun and Deno have in native code. Their `http` and `net` are patched as Node's are. */
export function hookNativeClients({ router, seesAgentRequests }: Context, runtime: string): Undo {
  if (!seesAgentRequests) {
    const remedy = 'update it, or start the program with "proxywide run" and leave bootstrap() out';
    throw configError(
      'that names a proxy',
      `on this release of ${runtime}, http requests cannot be routed; ${remedy}`,
    );
  }
  const wrap = (original: typeof fetch): typeof fetch => routedFetch(original, router, runtime);
  const native = fetch;
  const { undo } = patch(globalThis, 'fetch', wrap);
  // Bun's has methods of its own.
  if (fetch !== native) Object.setPrototypeOf(fetch, native);
  return undoAll([
    undo,
    ...['WebSocket', 'WebSocketStream', 'EventSource'].map((name) => refuse(router, runtime, name)),
  ]);
}

/** Makes a client's constructor throw for a URL that needs a proxy. */
function refuse(router: Router, runtime: string, name: string): Undo {
  const Original = Reflect.get(globalThis, name) as (new (...args: unknown[]) => object) | undefined;
  if (!Original) return () => {};
  const Guarded = new Proxy(Original, {
    construct(target, args: unknown[], newTarget): object {
      const url = String(args[0]);
      if (URL.canParse(url) && !isDirect(router.routingFor(targetOfUrl(new URL(url)))))
        throw unsupported(runtime, name, url);
      return Reflect.construct(target, args, newTarget) as object;
    },
  });
  Reflect.set(globalThis, name, Guarded);
  return () => void (Reflect.get(globalThis, name) === Guarded && Reflect.set(globalThis, name, Original));
}
