import type { Socket } from 'node:net';
import { lazy, loadEverything } from './common/lazy';
import { isSandboxed, nodesGlobal } from './common/realm';
import type { ConnectOptions } from './sockets/connect';
import { refreshDebug } from './common/events';
import { explainWith } from './routing/explain';
import { holdBackBuiltInProxy } from './compat/built-in-proxy';
import type { Launch } from './hooks/children';
import { routerFor, setRunningRouter } from './routing/current';
import { startUp } from './hooks/start-up';
import type { Explanation } from './routing/decision';
import { Router } from './routing/router';
import type { Options } from './settings/options';
import { Settings } from './settings/settings';

const loadConnect = lazy(() => require('./sockets/connect') as typeof import('./sockets/connect'));
const loadInstall = lazy(() => require('./hooks/install') as typeof import('./hooks/install'));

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
  /** The global object of the test file that started it, if one did. */
  readonly sandbox?: object;
}

const RUNNING = Symbol.for('proxywide.running');
const shared = nodesGlobal as { [RUNNING]?: Running };

/** The running copy. One that an earlier test file has left behind is stopped: its context is gone. */
function findRunning(): Running | undefined {
  const sandbox = shared[RUNNING]?.sandbox;
  if (sandbox && sandbox !== globalThis && isSandboxed) shared[RUNNING]?.handle.stop();
  return shared[RUNNING];
}

/**
 * Routes every request of the process by the proxy settings. A second call, also from another copy of
 * the package, applies its options and returns the running handle.
 *
 * @throws {ProxyError} `ERR_PROXY_CONFIG` if an option cannot be used.
 */
export function bootstrap(options?: Options): Handle {
  const running = findRunning();
  if (!running) return start(options, { children: false, preloaded: false }).handle;
  if (options !== undefined) running.handle.configure(options);
  return running.handle;
}

/** @internal What `register.js` calls. */
export function register(preloaded: boolean): void {
  const running = findRunning();
  if (running) running.register(preloaded);
  else start(undefined, { children: true, preloaded }, preloaded ? holdBackBuiltInProxy() : undefined);
}

/** Where a request to `url` would go, and why: by the running handle if there is one, else by the variables. */
export function explain(url: string | URL): Promise<Explanation> {
  return findRunning()?.handle.explain(url) ?? explainWith(routerFor({}), url);
}

/** Opens one TCP connection by the general proxy (`proxy`, `PROXYWIDE_PROXY` or `all_proxy`) and the bypass rules. */
export function connect(options: ConnectOptions): Promise<Socket> {
  return findRunning()?.connect(options) ?? connectWith(options);
}

async function connectWith({ host, port, signal, ...options }: ConnectOptions): Promise<Socket> {
  const { connectTo, tcpTarget } = loadConnect();
  return connectTo(routerFor(options), tcpTarget({ host, port }), signal);
}

function start(options: Options | undefined, initial: Launch, afterStop?: () => void): Running {
  const router = new Router(new Settings(options));
  let launch = initial;
  refreshDebug();
  const { installHooks } = loadInstall();
  const hooks = installHooks(router, () => launch);
  startUp();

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
        setRunningRouter(undefined);
        hooks.undo();
        afterStop?.();
      },
    },
    connect: connectWith,
    sandbox: isSandboxed ? globalThis : undefined,
    register(preloaded) {
      launch = { children: true, preloaded };
      hooks.refresh();
    },
  };
  Object.defineProperty(shared, RUNNING, { value: running, configurable: true });
  setRunningRouter(router);
  // The patches outlive a test file, and its `require` does not.
  if (isSandboxed && router.settings.proxySources().length > 0) loadEverything();
  return running;
}
