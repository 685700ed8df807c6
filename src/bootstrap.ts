import type { Socket } from 'node:net';
import { refreshDebug, warnOnce } from './common/events';
import { isSandboxed, lazy, loadEverything, nodesGlobal } from './common/lazy';
import type { Launch } from './hooks/children/install';
import { holdBackBuiltInProxy } from './hooks/compat/built-in-proxy';
import { installHooks, removeTriggers, startUp } from './hooks/install';
import { type FirstStage, RUNNING } from './hooks/triggers';
import type { Explanation } from './routing/decision';
import { Router, routerFor, setRunningRouter } from './routing/router';
import type { Options } from './settings/options';
import { Settings } from './settings/settings';
import type { ConnectOptions } from './sockets/connect';

const loadExplain = lazy(() => require('./routing/explain') as typeof import('./routing/explain'));
const loadValidate = lazy(() => require('./settings/validate') as typeof import('./settings/validate'));
const loadHistory = lazy(() => require('./settings/history') as typeof import('./settings/history'));
const loadConnect = lazy(() => require('./sockets/connect') as typeof import('./sockets/connect'));

/** What `bootstrap()` returns. */
export interface Handle {
  /** Where a request to `url` would go, and why. It never connects to the target. */
  explain(url: string | URL): Promise<Explanation>;
  /** Merges options into the present ones, from the next request on. `undefined` removes one. Returns its own undo. */
  configure(options: Options): () => void;
  /** Removes every patch, whoever has started it. Requests under way finish on their route. */
  stop(): void;
}

/** What a handle acts through. An edition that has handed over goes on with that of the next. */
type Controls = Omit<Handle, 'configure'> & { configure(options: Options): void };

/** Shared by all copies of the package in a process, so later versions may only add to it. */
interface Running {
  readonly handle: Handle;
  connect(options: ConnectOptions): Promise<Socket>;
  /** Tells it that the preload has run. */
  register(preloaded: boolean): void;
  /** Stops it without the warning that a preload's user gets. */
  stopQuietly?(): void;
  /** The global object of the test file that started it, if one did. */
  readonly sandbox?: object;
  /** Present on `proxywide/lite`: it stops, and its handle goes on with the one that `start` makes of its options. */
  handOver?(start: (options: Options, handle: Handle) => Controls): void;
}

interface Start extends Launch {
  readonly edition?: 'lite';
  /** The handle that the program has already, from an edition that has handed over. */
  readonly handle?: Handle;
  readonly afterStop?: () => void;
  readonly firstStage?: FirstStage;
}

const shared = nodesGlobal as { [RUNNING]?: Running };

const STOPPED =
  'The program has called stop() on the proxywide that was preloaded, so its requests go direct from now on. ' +
  'To take back only its own options, it can call the function that configure() returns.';

const FROM_CODE: Launch = { children: false, preloaded: false };

/** @internal What each entry point's `bootstrap()` does. */
export function bootstrap(given?: Options, edition?: 'lite'): Handle {
  const options = given === undefined ? given : loadValidate().withoutUnset(given);
  if (!edition) replaceLite();
  const running = findRunning();
  if (!running) return start(options, { ...FROM_CODE, edition }).handle;
  if (options !== undefined) running.handle.configure(options);
  return running.handle;
}

/** @internal Starts as the preload does, at once or when a trigger of its first stage has fired. */
export function register(preloaded: boolean, firstStage?: FirstStage): void {
  if (firstStage) removeTriggers(firstStage);
  replaceLite();
  const running = findRunning();
  if (running) running.register(preloaded);
  else
    start(undefined, {
      children: true,
      preloaded,
      firstStage,
      afterStop: preloaded && !firstStage ? holdBackBuiltInProxy() : undefined,
    });
}

/** @internal Stops whichever copy of the package is running. */
export function stopRunning(): void {
  quietlyStop(findRunning());
}

function quietlyStop(running: Running | undefined): void {
  if (running?.stopQuietly) running.stopQuietly();
  else running?.handle.stop();
}

/** Where a request to `url` would go, and why: by the running handle if there is one, else by the variables. */
export function explain(url: string | URL): Promise<Explanation> {
  return findRunning()?.handle.explain(url) ?? loadExplain().explainWith(routerFor({}), url);
}

/** Opens one TCP connection by the general proxy (`proxy`, `PROXYWIDE_PROXY` or `all_proxy`) and the bypass rules. */
export function connect(options: ConnectOptions): Promise<Socket> {
  return findRunning()?.connect(options) ?? connectWith(options);
}

async function connectWith({ host, port, signal, ...options }: ConnectOptions): Promise<Socket> {
  const { connectTo, tcpTarget } = loadConnect();
  return connectTo(routerFor(options), tcpTarget({ host, port }), signal);
}

/** The running copy. One that an earlier test file has left behind is stopped: its context is gone. */
function findRunning(): Running | undefined {
  const sandbox = shared[RUNNING]?.sandbox;
  if (sandbox && sandbox !== globalThis && isSandboxed) quietlyStop(shared[RUNNING]);
  return shared[RUNNING];
}

/** Takes the place of a running `proxywide/lite`, which could not serve every setting. */
function replaceLite(): void {
  findRunning()?.handOver?.((options, handle) => start(options, { ...FROM_CODE, handle }).controls);
}

/** Installs the hooks. Returns the program's handle, and the controls that act on these hooks. */
function start(options: Options | undefined, how: Start): { handle: Handle; controls: Controls } {
  const router = new Router(new Settings(options));
  let launch: Launch = how;
  refreshDebug();
  const hooks = installHooks(router, () => launch, how.firstStage);
  startUp();

  const stopQuietly = (): void => {
    if (shared[RUNNING] !== running) return;
    delete shared[RUNNING];
    setRunningRouter(undefined);
    hooks.undo();
    how.afterStop?.();
  };
  const controls: Controls = {
    explain: (url) => loadExplain().explainWith(router, url),
    configure(changes) {
      router.configure(changes);
      refreshDebug();
      if (shared[RUNNING] === running) hooks.refresh();
    },
    stop() {
      if (shared[RUNNING] === running && launch.children && router.settings.proxySources().length > 0)
        warnOnce('WARN_PROXY_STOPPED', STOPPED);
      stopQuietly();
    },
  };
  let current = controls;
  const history = lazy(() => new (loadHistory().OptionHistory)(router.settings.options()));
  const running: Running = {
    handle: how.handle ?? {
      explain: (url) => current.explain(url),
      configure: (changes) => history().apply(changes, (options) => current.configure(options)),
      stop: () => current.stop(),
    },
    stopQuietly,
    connect: connectWith,
    register(preloaded) {
      launch = { children: true, preloaded };
      hooks.refresh();
    },
    sandbox: isSandboxed ? globalThis : undefined,
    handOver:
      how.edition &&
      ((restart): void => {
        controls.stop();
        current = restart(router.settings.options(), running.handle);
      }),
  };
  Reflect.defineProperty(shared, RUNNING, {
    __proto__: null,
    value: running,
    configurable: true,
  } as PropertyDescriptor);
  setRunningRouter(router);
  // The patches outlive a test file, and its `require` does not.
  if (isSandboxed && router.settings.proxySources().length > 0) loadEverything();
  return { handle: running.handle, controls };
}
