import { ProxyError } from '../common/errors';
import { warnOnce } from '../common/events';
import { lazy, loadHttp, loadNet, nodesGlobal } from '../common/lazy';
import { activatePatches, once, renewal } from '../common/patch';
import { ADD_REQUEST_TEXT, CONNECT_TEXT } from '../internals/http';
import { whenLoaded } from '../internals/modules';
import { foreignRuntime } from '../internals/release';
import { ADD_REQUEST, ASSIGNED_BEFORE_DIAL, ON_SOCKET } from '../internals/ways-in';
import type { Router } from '../routing/router';
import { runContext } from '../settings/run-context';
import { stopHeartbeat } from '../sockets/agents/generation';
import { type Launch, routeChildren } from './children/install';
import { hasUnusualVariable, helpGrpc, hideVariables, markAsProxying } from './compat/variables';
import { hookConnect } from './connect';
import { hookAgents, hookNewRequests, hookSockets, hookTimeouts } from './http';
import { hookHttp2 } from './http2';
import { state } from './state';
import type { FirstStage } from './triggers';
import { hookTrust } from './trust';
import { hookFetch, hookUndici, stopListeningToUndici } from './undici';

const loadForeignRuntime = lazy(
  () => require('./compat/foreign-runtime') as typeof import('./compat/foreign-runtime'),
);
const loadUnderRun = lazy(() => require('./under-run') as typeof import('./under-run'));

let isInstalled = false;
let firstStage: FirstStage | undefined;

/** Routes the process by this router from now on. Call it again after the router's options have changed. */
export function startRouting(router: Router, launch: Launch, stage?: FirstStage): void {
  const wasRunning = state.isRunning;
  state.router = router;
  state.isRunning = true;
  // Another runtime is left as it is until there is a proxy.
  if (foreignRuntime && !isInstalled && router.settings.proxySources().length === 0) return;
  if (activatePatches()) state.earlier = 'unknown';
  firstStage ??= stage;
  if (!isInstalled) install();
  helpGrpc();
  // Under `run` the variables are ours, and axios would drop its `lookup` for them.
  if (runContext().proxies || hasUnusualVariable(router)) hideVariables();
  if (foreignRuntime) return loadForeignRuntime().hookNativeClients(foreignRuntime);
  hookUndici(wasRunning, stage);
  routeChildren(router, launch);
}

/** Ends routing. The patches stay, and requests that have their tag finish on their route. */
export function stopRouting(launch: Launch): void {
  state.isRunning = false;
  stopListeningToUndici();
  stopHeartbeat();
  if (!foreignRuntime) routeChildren(undefined, launch);
}

/** Patches each of Node's modules as the program loads it. */
function install(): void {
  isInstalled = true;
  whenLoaded('net', hookNet);
  // Node lists `https` first if that is what loads `http`.
  whenLoaded('http', hookHttp);
  whenLoaded('https', hookHttp);
  whenLoaded('http2', hookHttp2);
  whenLoaded('tls', hookTrust);
  if (!foreignRuntime) for (const scope of new Set([globalThis, nodesGlobal])) hookFetch(scope);
  const context = runContext();
  if (context.trace ?? context.members) loadUnderRun().reportTo(context);
}

const hookNet = once(() => {
  const { prototype } = (firstStage?.net ?? loadNet()).Socket;
  state.socketPrototype = prototype;
  check(hookConnect(prototype), 'net.Socket.prototype.connect');
  state.renewConnect = renewal(prototype, 'connect', CONNECT_TEXT, () => hookConnect(prototype));
});

const hookHttp = once(() => {
  const { Agent, ClientRequest, globalAgent } = firstStage?.http ?? loadHttp();
  const [agents, requests] = [Agent.prototype, ClientRequest.prototype];
  const renewAgents = renewal(agents, ADD_REQUEST, ADD_REQUEST_TEXT, () => hookAgents(agents));
  check(hookAgents(agents), `http.Agent.prototype.${ADD_REQUEST}`);
  check(hookNewRequests(requests, renewAgents), `http.ClientRequest.prototype.${ASSIGNED_BEFORE_DIAL}`);
  check(hookSockets(requests), `http.ClientRequest.prototype.${ON_SOCKET}`);
  hookTimeouts(requests);
  if (isInstalled) markAsProxying(globalAgent);
});

/** For `doctor`: throws the error with which requests would fail in this process, if a patch cannot be made. */
export function checkRuntime(): void {
  hookNet();
  hookHttp();
  if (state.fault) throw state.fault;
}

/** The one check of this Node. If a patch could not be made, the others fail each request that needs a proxy. */
function check(isPatched: boolean, part: string): void {
  if (isPatched || state.fault) return;
  const message =
    `proxywide cannot patch ${part} in this process, so no request can be sent to the proxy. Load proxywide before ` +
    'whatever freezes it, or give the client createAgent() or createDispatcher().';
  state.fault = new ProxyError('ERR_PROXY_CONFIG', message, { setting: undefined });
  if (state.isRunning && state.router.settings.proxySources().length > 0)
    warnOnce('WARN_PROXY_RUNTIME', message);
}
