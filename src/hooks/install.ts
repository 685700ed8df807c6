import { lazy } from '../common/lazy';
import { type Undo, patch, undoAll } from '../common/patch';
import { onLoad } from '../internals/builtin-load';
import { foreignRuntime } from '../internals/release';
import type { Router } from '../routing/router';
import { runContext } from '../settings/run-context';
import type { Settings } from '../settings/settings';
import { forClient, trusting } from '../settings/trust/contexts';
import { type Launch, hookChildren } from './children/install';
import { helpGrpc } from './compat/grpc-js';
import { hasUnusualVariable } from './compat/variables';
import { hookConnect } from './connect';
import { type Context, PendingRequests, runAll } from './context';
import { hookHttp } from './http/install';
import { hookUndici } from './undici/install';

const loadForeignRuntime = lazy(
  () => require('./compat/foreign-runtime') as typeof import('./compat/foreign-runtime'),
);
const loadMisreaders = lazy(() => require('./compat/misreaders') as typeof import('./compat/misreaders'));
const loadUnderRun = lazy(() => require('./under-run') as typeof import('./under-run'));

type Hook = (context: Context) => Undo;

interface Hooks {
  /** Call after the router's options have changed. */
  readonly refresh: () => void;
  readonly undo: Undo;
}

export function installHooks(router: Router, launch: () => Launch): Hooks {
  if (!foreignRuntime)
    return install(router, [hookUndici, hookOutsiders, (context): Undo => hookChildren(context, launch)]);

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

function install(router: Router, runtimeHooks: Hook[]): Hooks {
  const context: Context = {
    router,
    pendingRequests: new PendingRequests(),
    beforeRequest: [],
    beforeDial: [],
    afterConfigure: [],
    interceptsDials: false,
    seesAgentRequests: false,
  };
  const undos = [(): void => context.pendingRequests.clear()];
  try {
    // In this order, since the first two tell the others what they can rely on.
    for (const hook of [hookConnectOnLoad, hookHttpOnLoad, hookTrust, ...runtimeHooks])
      undos.push(hook(context));
  } catch (error) {
    undoAll(undos)();
    throw error;
  }
  return { refresh: () => runAll(context.afterConfigure), undo: undoAll(undos) };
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
    if (undo || !settings().addsCertificates()) return;
    const tls = require('node:tls') as typeof import('node:tls');
    const create = tls.createSecureContext;
    const wrapConnect =
      (connect: (...args: unknown[]) => unknown) =>
      (...args: unknown[]): unknown =>
        connect(...args.map((arg) => forClient(arg, create, settings())));
    undo = undoAll([
      patch(tls, 'createSecureContext', () => trusting(create, settings)).undo,
      patch(tls, 'connect', wrapConnect).undo,
    ]);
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
