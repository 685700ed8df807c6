import { lazy } from '../common/lazy';
import { type Undo, undoAll } from '../common/patch';
import { foreignRuntime } from '../internals/release';
import type { Router } from '../routing/router';
import { type Launch, hookChildren } from './children';
import { hookConnect } from './connect';
import { type Context, runAll } from './context';
import { hookHttp } from './http/install';
import { onLoad } from './on-load';
import { hookOutsiders } from './outsiders';
import { PendingRequests } from './pending-requests';
import { hookTrust } from './trust';
import { hookUndici } from './undici/install';

const loadForeignRuntime = lazy(() => require('./foreign-runtime') as typeof import('./foreign-runtime'));

type Hook = (context: Context) => Undo;

export interface Hooks {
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
