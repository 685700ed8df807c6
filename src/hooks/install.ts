import { lazy, loadHttp } from '../common/lazy';
import { type Undo, patchInPlaces, undoAll } from '../common/patch';
import { Sweeper } from '../common/timers';
import { onLoad } from '../internals/builtin-load';
import { foreignRuntime } from '../internals/release';
import { Router } from '../routing/router';
import { runContext } from '../settings/run-context';
import type { Settings } from '../settings/settings';
import { type Launch, hookChildren } from './children/install';
import { helpGrpc } from './compat/grpc-js';
import { hasUnusualVariable, markAsProxying } from './compat/variables';
import { hookConnect } from './connect';
import { type Context, PendingRequests, runAll } from './context';
import { hookAgents } from './http/agents';
import { hookClientRequests } from './http/client-request';
import type { FirstStage } from './triggers';
import { hookUndici } from './undici/install';

const loadForeignRuntime = lazy(
  () => require('./compat/foreign-runtime') as typeof import('./compat/foreign-runtime'),
);
const loadMisreaders = lazy(() => require('./compat/misreaders') as typeof import('./compat/misreaders'));
const loadContexts = lazy(
  () => require('../settings/trust/contexts') as typeof import('../settings/trust/contexts'),
);
const loadUnderRun = lazy(() => require('./under-run') as typeof import('./under-run'));

type Hook = (context: Context) => Undo;

interface Hooks {
  /** Call after the router's options have changed. */
  readonly refresh: () => void;
  readonly undo: Undo;
}

/** Takes away those triggers of the first stage that no hook takes the place of. */
export function removeTriggers({ stopWatching, properties }: FirstStage): void {
  stopWatching();
  for (const [object, name, before] of properties) {
    if (before) Reflect.defineProperty(object, name, before);
    else Reflect.deleteProperty(object, name);
  }
}

export function installHooks(router: Router, launch: () => Launch, firstStage?: FirstStage): Hooks {
  const others = [hookOutsiders, (context: Context): Undo => hookChildren(context, launch)];
  if (!foreignRuntime)
    return patchInPlaces(firstStage?.places ?? [], () => install(router, others, firstStage));

  // Another runtime is left as it is until there is a proxy.
  const runtime = foreignRuntime;
  let hooks: Hooks | undefined;
  const refresh = (): void => {
    if (hooks) return hooks.refresh();
    if (router.settings.proxySources().length === 0) return;
    hooks = install(router, [
      hookOutsiders,
      (context): Undo => loadForeignRuntime().hookNativeClients(context, runtime),
    ]);
  };
  refresh();
  return { refresh, undo: () => hooks?.undo() };
}

function hookConnectOnLoad(context: Context): Undo {
  return onLoad(['net'], () => hookConnect(context));
}

function hookHttpOnLoad(context: Context): Undo {
  return onLoad(['http', 'https'], () => hookHttp(context));
}

/** How often the hooks look whether they are still needed, once they have been stopped. */
const FINISH_CHECK_MS = 50;

/** The hooks that route requests. They stay after `stop()` while a request from before it waits for its connection. */
interface RoutingHooks {
  readonly context: Context;
  readonly undo: Undo;
}

let finishing: RoutingHooks | undefined;

const finishCheck = new Sweeper(FINISH_CHECK_MS, () => {
  if (finishing?.context.hasWaitingRequest.some((waits) => waits())) return true;
  finishing?.undo();
  finishing = undefined;
  return false;
});

function install(router: Router, otherHooks: Hook[], firstStage?: FirstStage): Hooks {
  const routing = resumeRouting(router) ?? installRouting(router, firstStage);
  const { context } = routing;
  // The others go at once at `stop()`, and with them what they would do after a change.
  const forOthers: Context = { ...context, firstStage, afterConfigure: [] };
  const undoOthers = runHooks(forOthers, otherHooks, routing.undo);
  return {
    refresh: () => runAll([...context.afterConfigure, ...forOthers.afterConfigure]),
    undo(): void {
      undoOthers();
      if (!context.hasWaitingRequest.some((waits) => waits())) return routing.undo();
      switchRouter(context, new Router(router.settings.stopped()));
      finishing = routing;
      finishCheck.start();
    },
  };
}

/** Takes up the hooks of an earlier `bootstrap()` that are still in place, with the requests that they know of. */
function resumeRouting(router: Router): RoutingHooks | undefined {
  const resumed = finishing;
  finishing = undefined;
  if (resumed) switchRouter(resumed.context, router);
  return resumed;
}

function switchRouter(context: Context, router: Router): void {
  context.router = router;
  runAll(context.afterConfigure);
}

function installRouting(router: Router, firstStage: FirstStage | undefined): RoutingHooks {
  const pendingRequests = new PendingRequests();
  const context: Context = {
    router,
    firstStage,
    pendingRequests,
    beforeRequest: [],
    beforeDial: [],
    afterConfigure: [],
    hasWaitingRequest: [(): boolean => pendingRequests.any()],
    leftAlone: new WeakMap(),
    handedOver: new WeakMap(),
    interceptsDials: false,
    seesAgentRequests: false,
  };
  // In this order, since the first two tell the others what they can rely on.
  const hooks = [hookConnectOnLoad, hookHttpOnLoad, hookTrust, ...(foreignRuntime ? [] : [hookUndici])];
  return { context, undo: undoAll([(): void => pendingRequests.clear(), runHooks(context, hooks)]) };
}

/** Returns the undo of all the hooks. If one throws, those before it are undone, and then `onFailure` is called. */
function runHooks(context: Context, hooks: Hook[], onFailure?: Undo): Undo {
  const undos: Undo[] = [];
  try {
    for (const hook of hooks) undos.push(hook(context));
  } catch (error) {
    undoAll(undos)();
    onFailure?.();
    throw error;
  }
  return undoAll(undos);
}

/** Helps the clients that read the proxy variables by themselves. */
function hookOutsiders({ router, afterConfigure }: Context): Undo {
  const undos = [helpGrpc(router)];
  let isHiding = false;
  const update = (): void => {
    // Under `run` the variables are ours, and axios would drop its `lookup` for them.
    if (isHiding || !(runContext().proxies || hasUnusualVariable(router))) return;
    isHiding = true;
    undos.push(loadMisreaders().hideVariables(router));
  };
  update();
  afterConfigure.push(update);
  return undoAll(undos);
}

/** Adds the `ca` setting to every client's default trust. `tls` is loaded and patched only once it is set. */
function hookTrust(context: Context): Undo {
  const { beforeDial, afterConfigure } = context;
  const settings = (): Settings => context.router.settings;
  let undo: Undo | undefined;
  const update = (): void => {
    if (!undo && settings().addsCertificates()) undo = loadContexts().patchTls(settings);
  };
  update();
  beforeDial.push(update);
  afterConfigure.push(update);
  return () => undo?.();
}

let isDone = false;

/** What a routed process does once: it makes itself known to a `run` or `trace` above it. */
export function startUp(): void {
  if (isDone) return;
  isDone = true;
  const context = runContext();
  if (context.trace ?? context.members) loadUnderRun().reportTo(context);
}

/** Patches Node's HTTP client. The agents come first, since they tell whether each request has to be watched. */
function hookHttp(context: Context): Undo {
  const http = context.firstStage?.http ?? loadHttp();
  return undoAll([
    hookAgents(context, http),
    hookClientRequests(context, http.ClientRequest),
    markAsProxying(http.globalAgent, context.router),
  ]);
}
