import type { Router } from '../routing/router';
import { hookAxios } from '../compat/axios';
import { type Launch, hookChildren } from './children';
import { type Context, runAll } from './context';
import { hookGrpc } from '../compat/grpc-js';
import { hookAgents } from './http/agent';
import { hookClientRequests } from './http/client-request';
import { PendingRequests } from '../sockets/dial-context';
import { type Undo, undoAll } from '../common/patch';
import { hookConnect } from './connect';
import { hookTrust } from './trust';
import { hookUndici } from './undici/channels';

export interface Hooks {
  /** Call after the router's options have changed. */
  readonly refresh: () => void;
  readonly undo: Undo;
}

export function installHooks(router: Router, launch: () => Launch): Hooks {
  const pendingRequests = new PendingRequests();
  const context: Context = { router, pendingRequests, beforeRequest: [], beforeDial: [], afterConfigure: [] };
  const hooks = [hookConnect, hookAgents, hookClientRequests, hookUndici, hookTrust, hookAxios, hookGrpc];
  const undos = [...hooks.map((hook) => hook(context)), hookChildren(context, launch)];
  return { refresh: () => runAll(context.afterConfigure), undo: undoAll(undos) };
}
