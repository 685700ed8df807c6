import type { Agent, RequestOptions } from 'node:http';
import { loadHttp, loadHttps } from '../../common/node-modules';
import { type Undo, patch, undoAll } from '../../common/patch';
import { ADD_REQUEST, type AddRequest } from '../../internals/http';
import { isTestedRelease } from '../../internals/release';
import type { Context } from '../context';
import { AgentRouter, type CreateConnection } from './agent-router';

type AgentModule = { Agent: { prototype: object }; globalAgent: Agent };
type GetName = (this: Agent, options?: RequestOptions) => string;

/**
 * The first layer for `http` and `https`: patches `createConnection()` of the global agents, and with it that of
 * every agent of their classes. Each stays the caller's own, with its pools and its TLS options.
 */
export function hookAgents(context: Context): Undo {
  const http = loadHttp();
  const undos: Undo[] = [];
  const ours = new Set<unknown>();
  const agents = new AgentRouter(context, ours);

  /** Returns what took the patch: the class, or where that is frozen, the global agent alone. */
  const patchAgents = <Fn extends (...args: never[]) => unknown>(
    module: AgentModule,
    name: string,
    wrap: (original: Fn) => Fn,
  ): object | undefined =>
    [module.Agent.prototype, module.globalAgent].find((owner) => {
      const { applied, undo } = patch(owner, name, wrap);
      return applied && undos.push(undo);
    });
  const patchDials = (module: AgentModule, secure: boolean): void => {
    const wrap = (original: CreateConnection): CreateConnection =>
      function (...args) {
        return agents.connect(this, secure, original, args);
      };
    const owner = patchAgents(module, 'createConnection', wrap);
    if (owner) ours.add((owner as Agent).createConnection);
  };
  let hasHttps = false;
  const patchHttps = (): void => {
    hasHttps = true;
    patchDials(loadHttps(), true);
  };

  const wrap = (original: AddRequest): AddRequest =>
    function (request, options, port, localAddress) {
      // By now the program has loaded the module.
      if (!hasHttps && (this as { protocol?: string }).protocol === 'https:') patchHttps();
      if (!agents.add(this, original, request, options))
        original.call(this, request, options, port, localAddress);
    };
  patchDials(http, false);
  const addRequest = patch(http.Agent.prototype, ADD_REQUEST.name, wrap, ADD_REQUEST.nativeText);
  undos.push(addRequest.undo);
  context.beforeRequest.push(addRequest.renew);

  context.seesAgentRequests = addRequest.applied && (isTestedRelease || agents.seesRequests());
  if (!context.seesAgentRequests) {
    // An agent asks for the name of its pool before it takes a socket from it.
    const wrapName = (original: GetName): GetName =>
      function (options) {
        if (options) agents.checkPool(this, options);
        return original.call(this, options);
      };
    if (!hasHttps) patchHttps();
    if (patchAgents(http, 'getName', wrapName) !== http.Agent.prototype)
      patchAgents(loadHttps(), 'getName', wrapName);
  }
  context.afterConfigure.push(() => agents.retireAll());
  undos.push(() => agents.retireAll());
  return undoAll(undos);
}
