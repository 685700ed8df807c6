import type { Socket } from 'node:net';
import type { ConnectOptions } from './connect';
import { refreshDebug } from './events';
import { explainWith } from './explain';
import { holdBackBuiltInProxy } from './hooks/built-in-proxy';
import type { Launch } from './hooks/children';
import type { Explanation } from './routing/decision';
import { Router } from './routing/router';
import type { Options } from './settings/options';
import { Settings } from './settings/settings';

/** What `bootstrap()` returns. */
export interface Handle {
  /** Where a request to `url` would go, and why. It never connects to the target. */
  explain(url: string | URL): Promise<Explanation>;
  /** Merges options into the present ones, from the next request on. `undefined` removes one. */
  configure(options: Options): void;
  /** Removes every patch. Requests under way finish on their route. */
  stop(): void;
}

/** Shared by all copies of the package in a process, so later versions may only add to it. */
interface Running {
  readonly handle: Handle;
  connect(options: ConnectOptions): Promise<Socket>;
  /** Tells it that the preload has run. */
  register(preloaded: boolean): void;
}

const RUNNING = Symbol.for('proxywide.running');
const shared = globalThis as { [RUNNING]?: Running };

let idleRouter: Router | undefined;
let runningRouter: Router | undefined;

/**
 * Routes every request of the process by the proxy settings. A second call, also from another copy of
 * the package, applies its options and returns the running handle.
 *
 * @throws {ProxyError} `ERR_PROXY_CONFIG` if an option cannot be used.
 */
export function bootstrap(options?: Options): Handle {
  const running = shared[RUNNING];
  if (!running) return start(options, { children: false, preloaded: false }).handle;
  if (options !== undefined) running.handle.configure(options);
  return running.handle;
}

/** @internal What `register.js` calls. */
export function register(preloaded: boolean): void {
  if (shared[RUNNING]) shared[RUNNING].register(preloaded);
  else start(undefined, { children: true, preloaded }, preloaded ? holdBackBuiltInProxy() : undefined);
}

/** Where a request to `url` would go, and why: by the running handle if there is one, else by the variables. */
export function explain(url: string | URL): Promise<Explanation> {
  return shared[RUNNING]?.handle.explain(url) ?? explainWith(routerFor({}), url);
}

/** Opens one TCP connection by the general proxy (`proxy`, `PROXYWIDE_PROXY` or `all_proxy`) and the bypass rules. */
export function connect(options: ConnectOptions): Promise<Socket> {
  return shared[RUNNING]?.connect(options) ?? connectWith(options);
}

/** @internal A router for these options; with none, the running handle's or one that follows the variables. */
export function routerFor(options: Options): Router {
  if (Object.keys(options).length > 0) return new Router(new Settings(options));
  return runningRouter ?? (idleRouter ??= new Router(new Settings()));
}

async function connectWith({ host, port, signal, ...options }: ConnectOptions): Promise<Socket> {
  const { connectTo, tcpTarget } = require('./connect') as typeof import('./connect');
  return connectTo(routerFor(options), tcpTarget({ host, port }), signal);
}

function start(options: Options | undefined, initial: Launch, afterStop?: () => void): Running {
  const router = new Router(new Settings(options));
  let launch = initial;
  refreshDebug();
  const { installHooks } = require('./hooks/install') as typeof import('./hooks/install');
  const hooks = installHooks(router, () => launch);

  const running: Running = {
    handle: {
      explain: (url) => explainWith(router, url),
      configure(changes) {
        router.configure(changes);
        refreshDebug();
        if (shared[RUNNING] === running) hooks.refresh();
      },
      stop() {
        if (shared[RUNNING] !== running) return;
        delete shared[RUNNING];
        runningRouter = undefined;
        hooks.undo();
        afterStop?.();
      },
    },
    connect: connectWith,
    register(preloaded) {
      launch = { children: true, preloaded };
      hooks.refresh();
    },
  };
  Object.defineProperty(shared, RUNNING, { value: running, configurable: true });
  runningRouter = router;
  return running;
}
