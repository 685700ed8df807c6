import type { Socket } from 'node:net';
import { refreshDebug } from './common/events';
import { isSandboxed, lazy, loadEverything, nodesGlobal } from './common/lazy';
import { RUNNING, define } from './common/patch';
import type { Launch } from './hooks/children/install';
import { holdBackBuiltInProxy } from './hooks/compat/built-in-proxy';
import { startRouting, stopRouting } from './hooks/install';
import type { FirstStage } from './hooks/triggers';
import type { Explanation } from './routing/decision';
import { Router, routerFor } from './routing/router';
import { Config, loadValidate } from './settings/config';
import type { Options } from './settings/options';
import type { ConnectOptions } from './sockets/connect';

const loadExplain = lazy(() => require('./routing/explain') as typeof import('./routing/explain'));
const loadConnect = lazy(() => require('./sockets/connect') as typeof import('./sockets/connect'));

/** What `bootstrap()` returns. */
export interface Handle {
  /** Where a request to `url` would go, and why. It never connects to the target. */
  explain(url: string | URL): Promise<Explanation>;
  /** Merges options into the present ones, from the next request on. `undefined` removes one. Returns its own undo. */
  configure(options: Options): () => void;
  /**
   * Ends routing. Under the preload it only puts the options back as they were before the latest `bootstrap()`.
   * Requests under way finish on their route.
   */
  stop(): void;
}

/** The copy of the package that routes the process, as the other copies see it. Later versions may only add to it. */
interface Running {
  readonly handle: Handle & { configure(options: Options, by: 'bootstrap'): void };
  /** The global object of the test file that started it, if one did. */
  readonly sandbox: object | undefined;
  router(): Router;
  /** Tells it that the preload has run. */
  register(preloaded: boolean): void;
  /** Ends routing, also under the preload. */
  stopQuietly(): void;
}

const shared = nodesGlobal as { [RUNNING]?: Running };

/** How many calls of `bootstrap()` under the preload can be stopped one by one. A program may call it without end. */
const MAX_CALLS = 32;

/** @internal What each entry point's `bootstrap()` does. */
export function bootstrap(given?: Options): Handle {
  const options = given === undefined ? given : loadValidate().withoutUnset(given);
  const running = findRunning();
  running?.handle.configure(options ?? {}, 'bootstrap');
  return (running ?? start(options, { preload: false, preloaded: false })).handle;
}

/** @internal Starts as the preload does, at once or when a trigger of its first stage has fired. */
export function register(launch: Launch, stage?: FirstStage): void {
  const running = findRunning();
  if (running) return running.register(launch.preloaded);
  if (launch.preloaded && !stage) holdBackBuiltInProxy();
  start(undefined, launch, stage);
}

/** @internal Stops whichever copy of the package is running. */
export function stopRunning(): void {
  findRunning()?.stopQuietly();
}

/** Where a request to `url` would go, and why: by the running handle if there is one, else by the variables. */
export function explain(url: string | URL): Promise<Explanation> {
  return findRunning()?.handle.explain(url) ?? loadExplain().explainWith(routerFor({}), url);
}

/** Opens one TCP connection by the general proxy (`proxy`, `PROXYWIDE_PROXY` or `all_proxy`) and the bypass rules. */
export async function connect({ host, port, signal, ...options }: ConnectOptions): Promise<Socket> {
  const { connectTo, tcpTarget } = loadConnect();
  return connectTo(routerFor(options), tcpTarget({ host, port }), signal);
}

/** The running copy. One that an earlier test file has left behind is stopped: its context is gone. */
function findRunning(): Running | undefined {
  const running = shared[RUNNING];
  if (isSandboxed && running?.sandbox && running.sandbox !== globalThis) running.stopQuietly();
  return shared[RUNNING];
}

function start(options: Options | undefined, launch: Launch, stage?: FirstStage): Running {
  const router = new Router(new Config());
  const backToStart = router.checkpoint();
  if (options) router.configure(options);
  /** Under the preload: the way back from each `bootstrap()` that has not been stopped. */
  let calls: (() => void)[] = [];
  const isCurrent = (): boolean => shared[RUNNING] === running;

  const handle = {
    explain: (url: string | URL) => loadExplain().explainWith(router, url),
    configure(changes: Options, by?: 'bootstrap'): () => void {
      const before = by === 'bootstrap' && router.checkpoint();
      // A `bootstrap()` with no options must not cost the open connections.
      const undo =
        before && Reflect.ownKeys(changes).length === 0 ? (): void => {} : router.configure(changes);
      if (before && launch.preload) calls = [...calls.slice(1 - MAX_CALLS), before];
      return undo;
    },
    stop(): void {
      if (launch.preload) calls.pop()?.();
      else running.stopQuietly();
    },
  };
  const running: Running = {
    handle,
    router: () => router,
    sandbox: isSandboxed ? globalThis : undefined,
    register(preloaded) {
      // What the program has given so far goes at its `stop()`.
      if (!launch.preload) calls = [backToStart];
      startRouting(router, (launch = { preload: true, preloaded }));
    },
    stopQuietly() {
      if (!isCurrent()) return;
      delete shared[RUNNING];
      stopRouting(launch);
    },
  };

  refreshDebug();
  define(shared, RUNNING, { value: running });
  router.onConfigure = (): void => {
    refreshDebug();
    if (isCurrent()) startRouting(router, launch);
  };
  try {
    startRouting(router, launch, stage);
  } catch (error) {
    running.stopQuietly();
    throw error;
  }
  // The patches outlive a test file, and its `require` does not.
  if (isSandboxed && router.settings.proxySources().length > 0) loadEverything();
  return running;
}
